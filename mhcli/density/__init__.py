"""The log density at many points a call, with Newton's method and enumeration on it."""

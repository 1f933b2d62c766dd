"""Starting, tuning and advancing the chains. All of it is a loop around one compiled call on plain arrays."""

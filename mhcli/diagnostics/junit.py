"""A verdict as JUnit XML, which CI services show as test results."""

from xml.etree import ElementTree

from mhcli.diagnostics.display import cells, headline
from mhcli.diagnostics.findings import Finding
from mhcli.diagnostics.summary import Summary
from mhcli.text import printable


def junit_xml(summary: Summary, title: str) -> bytes:
    """A test case for each element, and one for the run as a whole."""
    problems: dict[str | None, list[Finding]] = {}
    for problem in summary.problems:
        problems.setdefault(problem.variable, []).append(problem)
    counts = {"tests": str(len(summary.variables) + 1), "failures": str(len(problems)), "errors": "0"}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name=printable(title), skipped="0")
    for name in (None, *summary.variables):
        case = ElementTree.SubElement(suite, "testcase", classname=printable(title), name=printable(name or "(run)"))
        if found := problems.get(name):
            kind = ", ".join(dict.fromkeys(problem.code for problem in found))
            failure = ElementTree.SubElement(case, "failure", type=kind, message=printable(found[0].message))
            failure.text = "\n".join(printable(problem.message) for problem in found)
        if name is None:
            lines = [headline(summary), *(warning.message for warning in summary.warnings)]
        else:
            lines = [" ".join(f"{key}={text}" for key, text in cells([summary.variables[name]])[0].items())]
        ElementTree.SubElement(case, "system-out").text = "\n".join(map(printable, lines))
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return document + b"\n"

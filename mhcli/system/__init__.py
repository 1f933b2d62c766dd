"""All that differs between operating systems. Each name means the same on every one."""

import sys

if sys.platform == "win32":
    from mhcli.system import windows as _files
    from mhcli.system.windows_terminal import adapt_process, expand_wildcards
else:
    from mhcli.system import posix as _files

    def adapt_process() -> None:
        """Make the standard streams and the signals act as on POSIX."""

    def expand_wildcards(names: list[str]) -> list[str]:
        """Do what a POSIX shell has done already."""
        return names


check_name = _files.check_name
check_replaceable = _files.check_replaceable
extend = _files.extend
inherit_permissions = _files.inherit_permissions
locked = _files.locked
open_shared = _files.open_shared
read_whole = _files.read_whole
remove = _files.remove
replace = _files.replace
sync = _files.sync
write_at = _files.write_at

__all__ = [
    "adapt_process",
    "check_name",
    "check_replaceable",
    "expand_wildcards",
    "extend",
    "inherit_permissions",
    "locked",
    "open_shared",
    "read_whole",
    "remove",
    "replace",
    "sync",
    "write_at",
]

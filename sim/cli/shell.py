"""Commands written so that they can be pasted into this machine's shell."""

import platform
import re
import shlex

_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:-]+")


def command_line(*arguments: object) -> str:
    """`ccast` with these arguments."""
    quote = _quote_for_windows if platform.system() == "Windows" else shlex.quote
    return " ".join(["ccast", *(quote(str(argument)) for argument in arguments)])


def _quote_for_windows(word: str) -> str:
    """cmd.exe takes single quotes as part of the word. Both it and PowerShell understand double ones."""
    return word if _PLAIN_ON_WINDOWS.fullmatch(word) else '"' + word.replace('"', '""') + '"'

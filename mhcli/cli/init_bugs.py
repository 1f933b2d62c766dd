"""`mhcli init --from`."""

from functools import partial

from mhcli.cli.output import note


def translated_spec(model: str, data: list[str], inits: list[str], output: str) -> str:
    """The spec for a BUGS or JAGS model, which names its files as seen from `output`."""
    from mhcli.bugs.translation import translate
    from mhcli.spec.starter import path_from

    translation = translate(model, data, inits, partial(path_from, output))
    for text in translation.notes:
        note(text)
    for text in translation.warnings:
        note(f"warning: {text}")
    return translation.text

"""What a program wrote, made safe to show. Hosts' packets can decide what it writes."""


def printable(text: str) -> str:
    """Spells out all that a terminal would act on, or that would hide or reorder text."""
    return "".join(
        each if each.isprintable() or each in "\n\t" else each.encode("unicode_escape").decode()
        for each in text.replace("\r\n", "\n")
    )


def one_line(text: str) -> str:
    return printable(" ".join(text.split()))

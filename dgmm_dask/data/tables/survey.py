"""The rows that a survey's export puts below the names: the questions, and ids as JSON."""

import re

from dgmm_dask.data.tables.cells import DATE, Style, is_missing, is_numeric
from dgmm_dask.data.tables.header import column_cells
from dgmm_dask.data.tables.text import Record

JSON_OBJECT = re.compile(r"""\{\s*["'].*\}""", re.DOTALL)
QUESTION_CODE = re.compile(r"Q(ID)?\d+([_.#].*)?")
QUESTION_MARKS = ("?", "\N{FULLWIDTH QUESTION MARK}", "\N{ARABIC QUESTION MARK}")
SENTENCE_WORDS = 3
REPEATS = 3  # If a column's answers occur this often on average, a new one is a surprise.


def label_rows(header: Record, rows: list[Record]) -> list[Record]:
    """Those of the first `rows` below the header that describe the columns."""
    for count, row in enumerate(rows[:2], 1):
        if _is_json(row) and not any(map(_is_json, rows[count : count + 1])):
            return rows[:count]
    return rows[:1] if len(rows) > 1 and _are_questions(header, rows[0], rows[1:]) else []


def _is_json(row: Record) -> bool:
    filled = [cell.strip() for cell in row.fields if cell.strip()]
    return all(map(JSON_OBJECT.fullmatch, filled))


def _are_questions(header: Record, row: Record, below: list[Record]) -> bool:
    """Whether short names have wordy texts beneath them, which are unlike the answers."""
    pairs = zip(header.fields, row.fields, strict=False)
    found = {i: (name.strip(), text.strip()) for i, (name, text) in enumerate(pairs) if name}
    names = [name for name, _ in found.values()]
    texts = [text for _, text in found.values()]
    if len(row.fields) != len(header.fields) or len(set(names)) < len(names):
        return False
    if any(is_missing(text) or Style().reads(text) for text in texts):
        return False
    answers = {i: column_cells(below, i) for i in found}
    if any(text in answers[i] for i, (_, text) in found.items()):
        return False
    unlike = [_is_unlike(*found[i], answers[i]) for i in found if answers[i]]
    codes = [" " not in name for name in names]
    wordy = [_is_wordy(name, text) for name, text in found.values()]
    distinct = 2 * len(set(texts)) > len(texts)
    return distinct and _most(codes) and 2 * sum(wordy) >= len(wordy) and _most(unlike)


def _is_wordy(name: str, text: str) -> bool:
    if QUESTION_CODE.fullmatch(name) or text.endswith(QUESTION_MARKS):
        return True
    return len(text.split()) >= SENTENCE_WORDS or _spells_out(name, text)


def _is_unlike(name: str, text: str, answers: list[str]) -> bool:
    """Whether the text could hardly be one more of these answers."""
    style = Style.of(answers)
    if is_numeric(answers, style):
        return not style.reads(text)
    if all(map(DATE.fullmatch, answers)):
        return not DATE.fullmatch(text)
    if text.endswith(QUESTION_MARKS):
        return not any(answer.endswith(QUESTION_MARKS) for answer in answers)
    return _spells_out(name, text) or REPEATS * len(set(answers)) <= len(answers)


def _spells_out(name: str, text: str) -> bool:
    """As "Start Date" does StartDate."""
    return text != name and text.replace(" ", "").casefold() == name.casefold()


def _most(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)

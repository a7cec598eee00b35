"""Damaged copies of good files, each made from a seed alone."""

import io
import random
import re
import zipfile
from functools import cache

from diagnostic_support import (
    has_code,
)
from forms import INPUTS, WRITERS, create_named_stream, get_trial_bytes, read_with_warnings

from nparld_missing import DesignError

SAMPLES = [
    *("merged-and-error.xls", "merged-cells.xlsx", "two-row-header.xlsx", "hidden-sheet.xlsx"),
    *("summary-rows.csv", "survey-header-rows.csv", "units-row.csv", "ids-1.1-and-1.10.csv"),
    *("error-text.csv", "code-999-labelled.sav", "code-9-labelled.dta", "date-out-of-range.dta"),
]
NAMES = [*WRITERS, *SAMPLES]
NUMBERS = [b"0", b"-1", b"300", b"16384", b"1048576", b"4294967295", b"9" * 30, b"1e999", b""]
WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\xff\xff", b"\0\0\x10\0", b"\1"]
TEXTS = [
    *(bytes([mark]) for mark in b"\"',;|\t\r\n .%#<>/&\0\xff"),
    *(b"\n\n", b"\xef\xbb\xbf", b"\xff\xfe", b"sep=;\n", b"Mean", b"NA", b"inf", b"True", b"007"),
    *(b"1.10", b"1,234", b"#REF!", "−½٣".encode(), b"1" * 5000, b' t="e"', b"<f>1</f>", b"</row>"),
]
OPTIONS = [
    *({"header": 0}, {"header": [0, 1]}, {"skiprows": 1}, {"skiprows": [1, 3]}, {"sheet": 0}),
    *({"na_values": [21, "x"]}, {"labels": False}, {"decimal": ","}, {"encoding": "cp1252"}),
]


@cache
def get_original_bytes(name):
    return get_trial_bytes(name) if name in WRITERS else (INPUTS / name).read_bytes()


def damage_bytes(content, rng):
    # Headers decide the most, so half the damage goes to the first bytes.
    index = rng.randrange(min(len(content), rng.choice([1500, len(content)])) + 1)
    before, after = content[:index], content[index:]
    word, length = rng.choice(WORDS), rng.choice([1, 2, 8, 80, 512])
    return before + rng.choice(
        [
            rng.randbytes(1) + after[1:],
            rng.randbytes(1) + after[1:],
            word + after[len(word) :],
            word + after[len(word) :],
            bytes(length) + after[length:],
            after[length:],
            after[:length] + after,
        ]
    )


def damage_text(content, rng):
    """Change a number, drop or repeat an attribute, a tag or a line, or add a stray text."""
    pattern = rng.choice([rb"\d+", rb' [\w:-]+="[^"]*"', rb"<[^<>]*>", rb"[^\n]{0,200}\n", rb"\b"])
    matches = list(re.finditer(pattern, content))
    if not matches:
        return content
    match = rng.choice(matches[: rng.choice([30, len(matches)])])
    new = rng.choice([b"", match[0] * 2, rng.choice(NUMBERS), rng.choice(TEXTS)])
    return content[: match.start()] + new + content[match.end() :]


def damage_part(content, rng):
    """Inside the archive, whose checksums would otherwise reject nearly all damage."""
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    name = rng.choice([name for name in parts if re.search("sheet|workbook|Strings|content", name)])
    for _ in range(rng.randint(1, 3)):
        damage = damage_bytes if name.endswith(".bin") or rng.random() < 0.2 else damage_text
        parts[name] = damage(parts[name], rng)
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name, part in parts.items():
            new.writestr(name, part)
    return stream.getvalue()


def create_mutated_file(seed):
    """The name and the bytes of a damaged file, and options to read it with."""
    rng = random.Random(seed)
    name = NAMES[seed % len(NAMES)]
    content = get_original_bytes(name)
    if content.startswith(b"PK") and rng.random() < 0.85:
        content = damage_part(content, rng)
    else:
        damage = damage_text if name.endswith(".csv") and rng.random() < 0.8 else damage_bytes
        for _ in range(rng.choice([1, 1, 2, 6])):
            content = damage(content, rng)
    return name, content, rng.choice(OPTIONS) if rng.random() < 0.3 else {}


def read_mutated_file(seed):
    """'table' or 'error'. Any other end is raised, even one that the reader's last guard caught."""
    name, content, options = create_mutated_file(seed)
    try:
        read_with_warnings(create_named_stream(content, name), **options)
    except DesignError as error:
        if has_code(error, "damaged-file", format="table"):
            raise error.__cause__ from None
        return "error"
    return "table"

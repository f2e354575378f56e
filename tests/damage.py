"""Seeded damage to a file, for the tests of every parser."""

import random
import re

_SPLINTERS = [
    *(bytes([byte]) for byte in b"\0\xff\t\n ,;:-[]{}()<>\"'#&*!%\\/"),
    *b"-1 0 1e999 1e-999 .nan nan 99999999999999999999 -> END START null [] {} \xef\xbb\xbf".split(),
]


def damaged(data, count, seed=0):
    """`count` copies of `data`, each cut short or with words or lines lost, doubled, swapped or replaced."""
    rng = random.Random(seed)
    for _ in range(count):
        copy = data
        for _ in range(rng.randint(1, 3)):
            parts = re.findall(rng.choice([rb"(?s)[\w.]+|.", rb"[^\n]+\n?|\n"]), copy) or [b""]
            i, j = rng.randrange(len(parts)), rng.randrange(len(parts))
            match rng.randrange(7):
                case 0:
                    del parts[i:]
                case 1:
                    del parts[i]
                case 2:
                    parts.insert(i, parts[j])
                case 3:
                    parts[i], parts[j] = parts[j], parts[i]
                case 4:
                    parts.insert(i, rng.choice(_SPLINTERS))
                case _:
                    parts[i] = rng.choice(_SPLINTERS)
            copy = b"".join(parts)
        yield copy

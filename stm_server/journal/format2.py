"""Translates the scores of format 2, which kept a scorecard for each variable, into tables."""

from typing import Any

import numpy as np

from stm_server.forecasting.scores import Scores
from stm_server.forecasting.skills import SHARES, Issued, Skill
from stm_server.protocol.base import MAX_ISSUED_STEPS

Json = dict[str, Any]


def scores(forecasting: Json, cards: dict[str, Json]) -> Scores:
    tables = [table for card in cards.values() for table in card["issued"].values()]
    leads = [*(int(lead) for card in cards.values() for lead in card["skills"]), *(max(t["lead"]) for t in tables)]
    book = Scores()
    book.arrange(sorted(cards), min(max(leads, default=0) + 1, MAX_ISSUED_STEPS))
    for name, card in cards.items():
        row = book.rows[name]
        for table, skills in ((book.skills, card["skills"]), (book.committed, card["committed"])):
            for lead, skill in _within(book, skills):
                losses = [skill["losses"].get(str(share), max(skill["losses"].values())) for share in SHARES]
                table[:, row, lead] = [*(skill[field] for field in Skill._fields[:-1]), *losses]
        for number, issued in card["issued"].items():
            if int(number) not in book.issued:
                book.open(int(number))
            book.truths[int(number)][row] = card.get("truths", {}).get(number, np.nan)
            guesses = forecasting.get("left_out", {}).get(number, {}).get(name, {"lead": [], "value": []})
            _fill(book, int(number), row, issued | {"said": [1] * len(issued["lead"])})
            _fill(book, int(number), row, {"guess" if key == "value" else key: own for key, own in guesses.items()})
    for family, margins in forecasting.get("margins", {}).items():
        book.margins[family] = np.full((2, book.leads), np.nan)
        for lead, margin in _within(book, margins):
            book.margins[family][:, lead] = margin["below"], margin["above"]
    return book


def _within(book: Scores, by_lead: Json) -> list[tuple[int, Json]]:
    return [(int(lead), item) for lead, item in by_lead.items() if int(lead) < book.leads]


def _fill(book: Scores, number: int, row: int, columns: Json) -> None:
    leads = np.array(columns["lead"], int)
    for field, table in zip(Issued._fields, book.issued[number], strict=True):
        if field in columns:
            table[row, leads[leads < book.leads]] = np.array(columns[field])[leads < book.leads]

"""Two models that between them have each kind of table, with made-up data. A release saves a fit of each."""

from pathlib import Path

KINDS_FOLDER = Path(__file__).parent
KINDS = {
    "records": {
        "site": {"site": ["north", "south"], "x": [0, 1], "y": [0, 2]},
        "counts": {"year": [2001, 2002, 2003], "north": [21, None, 25], "south": [18, 20, 17]},
        "birds": {"ch": ["110", "101", "100", "011", "010"], "freq": [6, 2, 9, 5, 8]},
        "young": {"year": [2002, 2002, 2003, 2003], "young": [0, 1, 0, 0]},
        "seen": {"plot": list("aabbcc"), "seen": [1, 0, 0, 0, 1, 1]},
        "rings": {
            "site": ["north", "south"],
            "release_year": [2001, 2001],
            2002: [4, 3],
            2003: [1, 2],
            "never": [9, 8],
        },
    },
    "dated": {
        "traps": {"date": ["2020-03-09", "2020-03-23"], "u1": [30, 24], "u2": [14, 15], "m2": [13, 11]},
        "lines": {"date": ["2020-03-16"], "near": [20], "far": [9]},
        "rain": {"date": ["2020-03-02", "2020-03-23"], "rain": [0.0, 0.3]},
    },
}

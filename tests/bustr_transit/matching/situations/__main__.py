"""Scores the matcher on generated situations, and lists those that come out wrong."""

import argparse

from tests.bustr_transit.matching.situations import timing_kinds, trip_kinds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help="parts of their names; by default, every kind")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--faults", type=int, default=0, help="how many wrong ones to show of each kind")
    arguments = parser.parse_args()
    wrong_count = count = 0
    for kind in timing_kinds.KINDS + trip_kinds.KINDS:
        if arguments.kinds and not any(part in kind.name for part in arguments.kinds):
            continue
        judged = kind.judge_all(arguments.seeds)
        wrong = {key: faults for key, faults in judged.items() if faults}
        wrong_count, count = wrong_count + len(wrong), count + len(judged)
        intervals_s = sorted({every_s for every_s, _, _ in wrong})
        print(f"{kind.name:<42}{len(wrong):>4} of {len(judged)} wrong", *(f"{s} s" for s in intervals_s))
        for key, faults in list(wrong.items())[: arguments.faults]:
            print(f"    {key}: {'; '.join(faults[:2])}")
    print(f"{count - wrong_count} of {count} right: {1 - wrong_count / count:.1%}")


if __name__ == "__main__":
    main()

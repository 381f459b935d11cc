from xorcast.policy.eviction import Segmented


def segmented(added, touched):
    rule = Segmented(0)
    for name in added:
        rule.add(name)
    for name in touched:
        rule.touch(name)
    return rule


def test_what_was_asked_for_outlasts_all_that_came_later_and_was_not():
    rule = segmented("abcde", "ba")
    rule.add("f")
    order = ""
    for _ in range(6):
        rule.remove(victim := rule.victim())
        order += victim
    assert order == "cdefba"


def test_beyond_four_fifths_the_stalest_must_prove_itself_again():
    rule = segmented("abcde", "abcde")
    rule.add("f")
    assert "".join(rule) == "afbcde"
    rule.touch("a")  # five of six would be too many
    rule.add("g")
    assert "".join(rule) == "fbgcdea"

"""Solve the recorded problems, print what has changed, and rewrite the record."""

from tests.record import record
from tests.record.problems import problems

before = record.read() if record.FILE.exists() else {}
now = {name: record.Entry.of(solve()) for name, solve in problems().items()}
changed = [name for name in now if name not in before or before[name][:3] != now[name][:3]]
for name in changed:
    print(name, *before.get(name, ["new"]), "→", *now[name])
print(f"{len(changed)} of {len(now)} changed")
record.write(now)

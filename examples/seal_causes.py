"""Section 4 of the paper, on a simulated survey: is it movement or salmon farming that sets the regions apart?"""

import popjax as pj

survey = pj.load_model("grey-seal-salmon").data
data = {table: survey[table] for table in ("pups", "estimate")}  # simulated under the salmon variant
fits = {cause: pj.fit(f"grey-seal-{cause}", data) for cause in ("movement", "salmon", "staff")}
comparison = pj.compare(fits)
print(comparison)

best = comparison.table["probability"].idxmax()
summary = fits[best].summary()
print(f"\nThe {best} variant is the most probable. The females that it implies were killed each year:")
print(summary.loc[summary.index.str.startswith("females_killed"), ["mean", "q2.5", "q97.5"]].round().to_string())
print(*fits[best].labels)

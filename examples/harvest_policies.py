"""Three harvest policies for a deer herd, from the fit of its simulated survey to a table of risks."""

import popjax as pj

fit = pj.fit("harvested-herd")
surveys = {"effort": 1.0}  # the count goes on, so that a rule can read it
policies = {
    "as now": pj.Scenario(covariates=surveys),
    "fixed quota": pj.Scenario(covariates=surveys, replace={"harvest": pj.Harvest(number=480, among="adult")}),
    "follow the count": pj.Scenario(
        covariates=surveys, replace={"harvest": pj.Harvest(number="0.6 * max(count - 900, 0)", among="adult")}
    ),
}
future = fit.forecast(15, policies)
print(*future.labels)
print(future.risk(threshold=1000, target=2000).round(2).to_string())

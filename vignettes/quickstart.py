"""Predict the 5% quantile of log wages by complete subset averaging."""

from qavg import csa, datasets

wage = datasets.load_wage()
fit = csa(
    "lwage ~ profocc + educ + tenure + female + servocc + married + trade + smsa + services"
    " + clerocc",
    wage,
    tau=0.05,
)
print(fit.summary())
print(fit.predict(wage.head()))

"""The default fit: `plan` names routes, and on each the chains adapt, `correction` weighs them, and they are checked."""

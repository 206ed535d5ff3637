"""The default fit: a plan names routes, and on each the chains are adapted, corrected and checked."""

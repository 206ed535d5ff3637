"""Many chains of one kernel, as the host holds them between compiled chunks."""

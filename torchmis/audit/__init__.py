"""Looking for mass that an estimate has missed. Each check gives a finding, or none."""

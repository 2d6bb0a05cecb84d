"""How far a policy is from the best one, by information relaxation. docs/gap.md has the method and the proof."""

"""What every protocol is made of: the committee, the step and the state machine."""

package peer

// RunWithTiming lets a test shorten what takes hours.
var RunWithTiming = run

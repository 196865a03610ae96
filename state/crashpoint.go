package state

// crashPoint is called between the steps of a write. Tests replace it, to see
// what a crash there would leave behind.
var crashPoint = func(string) {}

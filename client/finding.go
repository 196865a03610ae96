package client

import "time"

// Kind names a kind of Finding, such as "data_lost" or "holder_off". docs/problems.md lists the kinds. Later releases
// add kinds, so a program should go by the Severity of one that it does not know.
type Kind string

// Severity says how urgent a Finding is.
type Severity string

// The values of Severity.
const (
	// SeverityCritical means that data cannot be restored, or that one more failure could make it so.
	SeverityCritical Severity = "critical"
	// SeverityWarning means that the user should act.
	SeverityWarning Severity = "warning"
	// SeverityInfo means that the finding normally ends by itself within seconds.
	SeverityInfo Severity = "info"
)

// Finding is one entry of a peer's list of problems.
type Finding struct {
	// ID is the same for as long as the problem lasts, also over restarts of the peer. It holds no name or path.
	ID       string   `json:"id"`
	Kind     Kind     `json:"kind"`
	Severity Severity `json:"severity"`
	// Members and Paths name the members and backed-up paths that it concerns, and Files the files within those paths.
	// Each list is cut after 100 entries.
	Members []string `json:"members"`
	Paths   []Path   `json:"paths"`
	Files   []Path   `json:"files"`
	// Since is when the problem began, or else when the peer first saw it.
	Since time.Time `json:"since"`
	// Text says what is wrong, Advice what to do, and Command is the command line that comes next. In all three, control
	// characters are escaped.
	Text    string `json:"text"`
	Advice  string `json:"advice"`
	Command string `json:"command"`
}

// String gives the finding as one sentence, as in State.Warnings.
func (f Finding) String() string { return f.Text + "; " + f.Advice + " (next: " + f.Command + ")" }

// Level is the answer to "is my data safe right now?".
type Level string

// The values of Level, from the worst to the best.
const (
	// LevelAtRisk means that there is a critical problem.
	LevelAtRisk Level = "at_risk"
	// LevelDegraded means that a backup is below its degree, incomplete or out of date.
	LevelDegraded Level = "degraded"
	// LevelUnknown means that the peer cannot tell now.
	LevelUnknown Level = "unknown"
	// LevelAttention means that there is a problem which has not harmed the peer's own backups.
	LevelAttention Level = "attention"
	// LevelEmpty means that there is no problem and no backup.
	LevelEmpty Level = "empty"
	// LevelSafe means that there is no problem, and that the backups have just been counted.
	LevelSafe Level = "safe"
)

// Verdict sums up a list of problems in plain words.
type Verdict struct {
	Level    Level  `json:"level"`
	Headline string `json:"headline"`
	Reason   string `json:"reason"`
}

// Package events records what a peer is doing and what has lately happened to it. Each kind of event is a type, so that
// a program can act on one without reading its text.
package events

import (
	"fmt"
	"log/slog"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// Event is something that happened. The types of this file implement it.
type Event interface {
	// describe gives the event as a line of the log, with attributes as pairs of key and value.
	describe() (level slog.Level, message string, attrs []any)
}

// MemberAdmitted says that this peer has redeemed a newcomer's ticket.
type MemberAdmitted struct {
	Member protocol.MemberID
	Admin  bool
}

func (e MemberAdmitted) describe() (slog.Level, string, []any) {
	return slog.LevelInfo, "admitted a member", []any{"member", e.Member.String()[:8], "admin", e.Admin}
}

// MemberChanged says that MEMBERS gives a member another status than before.
type MemberChanged struct{ Name, From, To string }

func (e MemberChanged) describe() (slog.Level, string, []any) { //nolint:unparam // the signature is that of Event
	return warnIf(e.To == "down", slog.LevelInfo), fmt.Sprintf("%s went from %s to %s", e.Name, e.From, e.To), nil
}

// HolderLost says that this peer, as a responsible peer, no longer counts a holder's bodies.
type HolderLost struct{ Name, Cause string }

func (e HolderLost) describe() (slog.Level, string, []any) {
	return slog.LevelWarn, "a holder does not answer; its copies no longer count", []any{"peer", e.Name, "cause", e.Cause}
}

// BadCopy says that VERIFY has read a wrong body from a holder.
type BadCopy struct {
	Holder string
	Chunk  chord.ID
}

func (e BadCopy) describe() (slog.Level, string, []any) {
	return slog.LevelWarn, "a holder has a bad copy", []any{"peer", e.Holder, "chunk", e.Chunk.Short()}
}

// Reason says why a body left a holder's disk.
type Reason string

// The values of Reason.
const (
	Deleted    Reason = "deleted by its owner"
	Surplus    Reason = "surplus"
	HandedOver Reason = "handed over"
	Forced     Reason = "dropped with --force"
	Damaged    Reason = "damaged, and is to be replaced"
)

// BodiesRemoved says that bodies have left this peer's disk. It has at least one chunk.
type BodiesRemoved struct {
	Reason Reason
	Chunks []chord.ID
}

func (e BodiesRemoved) describe() (slog.Level, string, []any) {
	return warnIf(e.Reason == Forced || e.Reason == Damaged, slog.LevelDebug), "a stored copy is " + string(e.Reason), []any{"chunk", e.Chunks[0].Short(), "copies", len(e.Chunks)}
}

// ScheduleFailed says that a scheduled run made no snapshot, or an incomplete one.
type ScheduleFailed struct {
	Schedule int
	Cause    string
}

func (e ScheduleFailed) describe() (slog.Level, string, []any) {
	return slog.LevelWarn, "a scheduled backup did not succeed in full", []any{"schedule", e.Schedule, "cause", e.Cause}
}

// JobEnded says how a long request ended.
type JobEnded struct {
	Ending
	// Subject is a path or empty, and Cause says why the job failed or was done only in part.
	Subject, Cause string
}

func (e JobEnded) describe() (slog.Level, string, []any) {
	text := string(e.Kind)
	if e.Subject != "" {
		text += " of " + e.Subject
	}
	switch e.Result {
	case Failed:
		return slog.LevelError, text + " failed: " + e.Cause, nil
	case Partial:
		return slog.LevelWarn, text + " done in part: " + e.Cause, nil
	}
	return warnIf(e.Result == Cancelled, slog.LevelInfo), text + " " + string(e.Result), nil
}

// Logged is a line of the log for which there is no other type.
type Logged struct {
	Level   slog.Level
	Message string
	Attrs   []any
}

func (e Logged) describe() (slog.Level, string, []any) { return e.Level, e.Message, e.Attrs }

func warnIf(bad bool, otherwise slog.Level) slog.Level {
	if bad {
		return slog.LevelWarn
	}
	return otherwise
}

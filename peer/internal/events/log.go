package events

import (
	"context"
	"log/slog"
	"slices"
	"strings"
)

// Handler turns log records of level Info and above into events.
func (j *Journal) Handler() slog.Handler { return handler{journal: j} }

type handler struct {
	journal *Journal
	details []string
}

func (handler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

// WithGroup drops the name: an event is a sentence, and has no structure.
func (h handler) WithGroup(string) slog.Handler { return h }

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.details = slices.Clip(h.details)
	for _, a := range attrs {
		h.details = append(h.details, detail(a))
	}
	return h
}

func (h handler) Handle(_ context.Context, r slog.Record) error {
	text, details := r.Message, slices.Clip(h.details)
	for a := range r.Attrs {
		details = append(details, detail(a))
	}
	if len(details) > 0 {
		text += " (" + strings.Join(details, ", ") + ")"
	}
	switch {
	case r.Level >= slog.LevelError:
		h.journal.Note(Failure, text)
	case r.Level >= slog.LevelWarn:
		h.journal.Note(Warning, text)
	default:
		h.journal.Note(Plain, text)
	}
	return nil
}

func detail(a slog.Attr) string { return a.Key + ": " + a.Value.Resolve().String() }

package events

import (
	"context"
	"iter"
	"log/slog"
	"slices"
)

// Handler turns log records of level Info and above into Logged events.
func (j *Journal) Handler() slog.Handler { return handler{journal: j} }

type handler struct {
	journal *Journal
	attrs   []any
}

func (handler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }

// WithGroup drops the name, since an event's attributes are a flat list.
func (h handler) WithGroup(string) slog.Handler { return h }

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler { return h.with(slices.Values(attrs)) }

func (h handler) Handle(_ context.Context, r slog.Record) error {
	h.journal.add(Logged{r.Level, r.Message, h.with(r.Attrs).attrs})
	return nil
}

func (h handler) with(attrs iter.Seq[slog.Attr]) handler {
	h.attrs = slices.Clip(h.attrs)
	for a := range attrs {
		h.attrs = append(h.attrs, a.Key, a.Value.Resolve().String())
	}
	return h
}

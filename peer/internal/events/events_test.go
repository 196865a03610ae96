package events

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
)

func TestEventsFromTheLogAreBounded(t *testing.T) {
	var j Journal
	log := slog.New(j.Handler())
	for i := range 2 * maxEvents {
		log.Info(fmt.Sprint(i, strings.Repeat("é", maxText)))
	}
	for range 3 {
		log.With("peer", "peer2").Warn("no answer", "tries", 2)
		log.Debug("chatter")
	}
	events := j.Events()
	if e := events[0]; e.Text != "no answer (peer: peer2, tries: 2)" || e.Times != 3 || e.Tone != Warning {
		t.Errorf("the newest event is %+v", e)
	}
	if len(events) != maxEvents || len(events[1].Text) > maxText+len("…") {
		t.Errorf("there are %d events, one of %d bytes", len(events), len(events[1].Text))
	}
}

package events

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/api/control"
)

type backups struct {
	control.Backups
	missing []string
	err     error
}

func (b backups) Backup(_ context.Context, _ client.BackupRequest, _ io.Reader, progress control.Progress) (client.BackupResult, error) {
	progress(client.Progress{Bytes: 5})
	return client.BackupResult{Outcome: client.Outcome{Missing: b.missing}}, b.err
}

func TestAJobIsListedWhileItRunsAndThenBecomesAnEvent(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for result, c := range map[Result]struct {
		ctx     context.Context
		service backups
		want    string
	}{
		Done:      {t.Context(), backups{}, `backup of /a\nb done`},
		Partial:   {t.Context(), backups{missing: []string{"a copy"}}, `backup of /a\nb done in part: a copy`},
		Failed:    {t.Context(), backups{err: errors.New("no room")}, `backup of /a\nb failed: no room`},
		Cancelled: {ended, backups{err: context.Canceled}, `backup of /a\nb cancelled`},
	} {
		var j Journal
		var during []Job
		_, err := j.Track(control.Services{Backups: c.service}).Backups.Backup(c.ctx, client.BackupRequest{Path: "/a\nb"}, nil, func(client.Progress) { during, _ = j.Jobs() })
		if !errors.Is(err, c.service.err) || len(during) != 1 || during[0].Bytes != 5 {
			t.Errorf("%s: got %v, and meanwhile %+v", result, err, during)
		}
		if _, running := j.Jobs(); running != 0 || j.Events()[0].Text != c.want || j.Endings()[Ending{Backup, result}] != 1 {
			t.Errorf("%s: %d jobs are left, and the events are %+v", result, running, j.Events())
		}
	}
}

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

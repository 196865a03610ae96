package control

import (
	"context"
	"errors"
	"io"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/events"
)

type oneBackup struct {
	Backups
	missing []string
	err     error
}

func (b oneBackup) Backup(_ context.Context, _ client.BackupRequest, _ io.Reader, progress Progress) (client.BackupResult, error) {
	progress(client.Progress{Bytes: 5})
	return client.BackupResult{Outcome: client.Outcome{Missing: b.missing}}, b.err
}

func TestAJobIsListedWhileItRunsAndThenBecomesAnEvent(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for result, c := range map[events.Result]struct {
		ctx     context.Context
		service oneBackup
		want    string
	}{
		events.Done:      {t.Context(), oneBackup{}, `backup of /a\nb done`},
		events.Partial:   {t.Context(), oneBackup{missing: []string{"a copy"}}, `backup of /a\nb done in part: a copy`},
		events.Failed:    {t.Context(), oneBackup{err: errors.New("no room")}, `backup of /a\nb failed: no room`},
		events.Cancelled: {ended, oneBackup{err: context.Canceled}, `backup of /a\nb cancelled`},
	} {
		var j events.Journal
		var during []events.Job
		_, err := Services{Backups: c.service}.Tracked(&j).Backups.Backup(c.ctx, client.BackupRequest{Path: "/a\nb"}, nil, func(client.Progress) { during, _ = j.Jobs() })
		if !errors.Is(err, c.service.err) || len(during) != 1 || during[0].Bytes != 5 {
			t.Errorf("%s: got %v, and meanwhile %+v", result, err, during)
		}
		if _, running := j.Jobs(); running != 0 || j.Events()[0].Text != c.want || j.Endings()[events.Ending{Kind: events.Backup, Result: result}] != 1 {
			t.Errorf("%s: %d jobs are left, and the events are %+v", result, running, j.Events())
		}
	}
}

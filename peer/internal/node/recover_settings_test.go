package node

import (
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/settings"
	"github.com/ringvault/ringvault/protocol"
)

func TestRestoredSettings(t *testing.T) {
	nas := protocol.Listing{Peer: chord.Peer{Addr: "nas.example:4170"}, Zone: "house", Capacity: new(int64(50e9))}
	for name, c := range map[string]struct {
		was         protocol.Listing
		file, flags settings.Overrides
		want        []string
		says        string
	}{
		"a holder":          {was: nas, want: []string{"--listen=:4170", "--zone=house", "--capacity=50GB"}, says: "UDP port 4170"},
		"flags win":         {was: nas, flags: settings.Overrides{Listen: new(":1"), Zone: new(""), Capacity: new(client.Unlimited)}},
		"the file wins":     {was: nas, file: settings.Overrides{Listen: new(":1"), Zone: new("attic"), Capacity: new(client.Size(1))}},
		"made client-only":  {was: nas, flags: settings.Overrides{ClientOnly: new(true)}, want: []string{"--zone=house", "--capacity=50GB"}},
		"the first release": {was: protocol.Listing{Peer: chord.Peer{Addr: "127.0.0.1:4170"}}, says: "without limit"},
	} {
		restored, notice := restoredSettings(c.was, settings.Default().With(c.file).With(c.flags), c.flags)
		if got := settings.Flags(restored); !slices.Equal(got, c.want) || !strings.Contains(notice, c.says) {
			t.Errorf("%s: %v, and it says %q", name, got, notice)
		}
	}
}

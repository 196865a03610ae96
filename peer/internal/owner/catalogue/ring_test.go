package catalogue

import (
	"errors"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/chunker"
	"github.com/ringvault/ringvault/internal/test/procring"
	"github.com/ringvault/ringvault/peer/internal/member/identity"
	"github.com/ringvault/ringvault/peer/internal/member/roster"
	"github.com/ringvault/ringvault/peer/internal/ring/overlay"
	"github.com/ringvault/ringvault/peer/internal/ring/records"
	"github.com/ringvault/ringvault/peer/internal/ring/rpc"
	"github.com/ringvault/ringvault/peer/internal/timing"
	"github.com/ringvault/ringvault/protocol"
	"github.com/ringvault/ringvault/state"
)

func TestMain(m *testing.M) { procring.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// openOnRing puts a recovered peer's catalogue in the place of a laptop, beside two real peers. Nothing
// else of an owner runs, so the test decides the order of its steps.
func openOnRing(t *testing.T) (*Catalogue, *protocol.Transport) {
	r := procring.Up(t, 2)
	r.Start("laptop", "--client-only")
	r.Await("the laptop knows all members", func() error {
		list, err := r.Client("laptop").Members(t.Context())
		if len(list.Members) < 3 {
			return errors.Join(errors.New("it does not"), err)
		}
		return err
	})
	r.Kill("laptop")
	id, _, err := identity.Load(r.Dir("laptop"))
	check(t, err)
	credentials, err := id.Credentials("laptop")
	check(t, err)
	db, err := state.Open(r.Dir("laptop"), state.Options{})
	check(t, err)
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)

	members, times, log := roster.New(credentials.Membership), timing.Default(), slog.New(slog.DiscardHandler)
	transport := protocol.NewTransport(socket, protocol.TransportConfig{
		Credentials: credentials, Silence: times.Silence, Stall: times.Stall, Log: log,
		Admit: func(id protocol.Identity) error { return members.Admit(id.Membership) },
		Dead:  func(p chord.Peer) { t.Logf("%s does not answer", members.Name(p.ID)) },
	})
	t.Cleanup(func() { check(t, errors.Join(transport.Close(), db.Close())) })
	self, endpoint := protocol.Holder{Peer: chord.Peer{ID: credentials.Peer}, Member: credentials.Member}, rpc.New(transport)
	table := overlay.NewTable(overlay.TableConfig{Self: self.Peer, ClientOnly: true, Entries: members.PeersFrom, Log: log})
	client := records.NewClient(overlay.NewRouter(overlay.RouterConfig{Table: table, Endpoint: endpoint, NameOf: members.Name, Log: log}), endpoint)
	replica, err := records.Open(records.Config{Self: self, DB: db.Records(), Roster: members, Table: table, Endpoint: endpoint, Client: client, Timing: times, Log: log})
	check(t, err)
	rpc.Handle(endpoint, protocol.FetchRecords, replica.Fetch)
	c, err := Open(Config{Keys: chunker.NewKeys(id.Secret), Self: self, ClientOnly: true, Roster: members, Records: client, Replica: replica, DB: db, Recovering: true, Log: log})
	check(t, err)
	return c, transport
}

func TestLateListingStopsADeletion(t *testing.T) {
	t.Parallel()
	c, _ := openOnRing(t)
	check(t, errors.Join(c.Prepare(t.Context()), c.Confirm(t.Context())))
	chunk := Chunk{ID: chord.ID{1}, Degree: protocol.Degree{Data: 1}, Length: 4096}
	_, err := c.cfg.DB.Index().Add(state.OwnChunk{ID: chunk.ID, Degree: chunk.Degree, Length: chunk.Length, Stage: state.Doomed}, nil)
	check(t, err)
	late, err := seal(c.cfg.Keys, name{1, c.role.Epoch - 1}, 1, entry{Chunks: []Chunk{chunk}, Snapshot: &Snapshot{ID: SnapshotID{1}, Degree: chunk.Degree}})
	check(t, err)
	_, err = c.publish(t.Context(), late)
	check(t, err)

	if err := c.Drop(t.Context(), []chord.ID{chunk.ID}); err == nil || !strings.Contains(err.Error(), "come to light") {
		t.Errorf("dropping the chunk of a snapshot gives %v", err)
	}
	if own, _ := c.cfg.DB.Index().ByID(chunk.ID); own.Stage != state.Catalogued {
		t.Errorf("the chunk is at stage %d, so the next deletion would take it", own.Stage)
	}
}

func TestPollThatMissedAMemberConfirmsNothing(t *testing.T) {
	t.Parallel()
	c, _ := openOnRing(t)
	check(t, c.Prepare(t.Context()))
	all := c.others()
	for asked, want := range []bool{false, false, true} {
		done, err := c.conclude(t.Context(), poll{members: all[:asked], tips: c.known.tips()})
		if err != nil || done != want || c.role.Unconfirmed == want {
			t.Errorf("with %d of %d members asked: done %v, unconfirmed %v, %v", asked, len(all), done, c.role.Unconfirmed, err)
		}
	}
}

func TestNewerEntryIsRefusedByName(t *testing.T) {
	t.Parallel()
	c, _ := openOnRing(t)
	at := name{1, 1}.bytes()
	newer := protocol.Record{Kind: protocol.KindCatalogue, Copies: 1, Name: at, Value: c.cfg.Keys.SealNote(at, []byte{entryVersion + 1})}
	_, err := c.publish(t.Context(), newer.Signed(c.cfg.Keys.Signing()))
	check(t, err)
	for what, err := range map[string]error{"reading": c.Refresh(t.Context()), "deleting": c.Drop(t.Context(), []chord.ID{{1}})} {
		if !errors.Is(err, protocol.ErrNewerFormat) {
			t.Errorf("%s gives %v", what, err)
		}
	}
}

func TestOldPeerThatMissesTheWriterRecordDropsNothing(t *testing.T) {
	t.Parallel()
	c, transport := openOnRing(t)
	check(t, errors.Join(c.Prepare(t.Context()), c.Confirm(t.Context())))
	// The listing of a recovered peer reaches the others, but neither it nor a writer record has reached this peer.
	m, _ := c.cfg.Roster.Member(c.cfg.Self.Member)
	m.Peer.ID[0]++
	value, err := protocol.Marshal(m.Listing)
	check(t, err)
	listing := protocol.Record{Kind: protocol.KindMember, Version: m.Version + 1<<32, Value: value}.Signed(c.cfg.Keys.Signing())
	for _, other := range c.others() {
		_, err := protocol.Replicate.Call(t.Context(), transport, other.Peer, []protocol.Record{listing})
		check(t, err)
	}

	if err := c.Drop(t.Context(), []chord.ID{{1}}); !errors.Is(err, ErrSuperseded) {
		t.Errorf("a deletion gives %v", err)
	}
	if err := c.Prepare(t.Context()); !errors.Is(err, ErrSuperseded) || !c.Condition().Superseded {
		t.Errorf("the next write gives %v", err)
	}
}

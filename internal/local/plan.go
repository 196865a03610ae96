package local

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/xrash/smetrics"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/plural"
	"github.com/ringvault/ringvault/protocol"
)

// maxNamed bounds the peers that a sentence names.
const maxNamed = 8

// Action is how a start gets its peer into a ring.
type Action string

// The values of Action. A start that is bound to fail counts as Resumed, and the peer says why it fails.
const (
	Resumed   Action = "resumed"
	Founded   Action = "founded"
	Joined    Action = "joined"
	Recovered Action = "recovered"
)

// Plan is what a start is going to do.
type Plan struct {
	Action Action
	// Entry makes the peer do just that, even if others start or stop meanwhile.
	Entry Entry
	// Question, unless empty, is to be put to the user first, after the Warnings.
	Question string
	Warnings []string

	name string
	// context says what the home held, if no flag asked for a new member.
	context string
}

// CheckExists fails if the home has no member of that name.
func (h Home) CheckExists(name string) error {
	f, err := inspect(filepath.Join(h.Dir, name))
	if err != nil || f.HasMember {
		return err
	}
	return &client.Error{
		Code: client.NotFound, Message: fmt.Sprintf("the home %s has no peer %s", h.Dir, name),
		Hint: "check the name, and that the home's disk is mounted",
	}
}

// Plan finds out what starting the named peer would do. It changes nothing.
func (h Home) Plan(ctx context.Context, name string, entry Entry, clientOnly bool) (Plan, error) {
	p := Plan{Action: Resumed, Entry: entry, name: name}
	dir, err := home.Dir(h.Dir, name)
	if err != nil {
		return p, err
	}
	f, unreadable := inspect(dir)
	switch {
	case f.Recovering:
		p.Action = Recovered
	case unreadable != nil || f.HasMember || f.HasData:
	case entry.Kit != "":
		err = h.planRecovery(&p)
	case entry.NewRing:
		p.Action = Founded
	case entry.Join != "":
		p.Action = Joined
	default:
		err = h.planUnasked(ctx, &p, clientOnly)
	}
	return p, err
}

func (h Home) planRecovery(p *Plan) error {
	member, name, err := protocol.KitOwner(p.Entry.Kit)
	if err != nil {
		return err
	}
	who := "the member " + client.ID(member).Short()
	if name != "" {
		who = fmt.Sprintf("the member %s (%s)", name, client.ID(member).Short())
	}
	p.Action, p.Question = Recovered, "Take the member over?"
	p.Warnings = []string{fmt.Sprintf("%s takes over %s and its backups. The member's earlier peer can then no longer back up or delete.", p.name, who)}
	// A folder that cannot be read is the usual reason for a recovery, and no obstacle to it.
	all, _ := h.folders()
	for _, f := range all {
		if f.Member == client.ID(member) {
			p.Warnings = append(p.Warnings, fmt.Sprintf("%s in this home is such a peer.", f.name))
		}
	}
	return nil
}

// planUnasked is for a new peer with none of --join, --new-ring and --recover. That is also how a mistyped name looks,
// or a home whose disk is not mounted.
func (h Home) planUnasked(ctx context.Context, p *Plan, clientOnly bool) error {
	names, err := home.Peers(h.Dir)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == p.name })
	holders := slices.DeleteFunc(h.running(ctx, names), func(s client.Status) bool { return s.ClientOnly })
	var plan string
	switch i := slices.IndexFunc(holders, func(s client.Status) bool { return s.Admin }); {
	case i >= 0:
		p.Action, p.Entry.Join, p.Question = Joined, holders[i].Name, "Make a new member?"
		plan = fmt.Sprintf("This makes %s a new member of the ring of %s, and an admin.", p.name, holders[i].Name)
	case len(holders) == 0 && !clientOnly:
		p.Action, p.Entry.NewRing, p.Question = Founded, true, "Found a new ring?"
		plan = fmt.Sprintf("This founds a new ring, which has no member but %s and no backups.", p.name)
	default:
		return nil
	}
	p.context = fmt.Sprintf("the home %s had no peer; if it should have, check --home, $%s, and that its disk is mounted", h.Dir, home.Variable)
	about := fmt.Sprintf("The home %s has no peer. If it should have, check --home, $%s, and that its disk is mounted.", h.Dir, home.Variable)
	if len(names) > 0 {
		list := plural.List(names, maxNamed)
		p.context = fmt.Sprintf("the home %s had no %s, only %s", h.Dir, p.name, list)
		about = fmt.Sprintf("The home %s has no %s, only %s.", h.Dir, p.name, list)
	}
	if near := nearMiss(p.name, names); near != "" {
		p.context += "; did you mean " + near + "?"
		about += " Did you mean " + near + "?"
	}
	p.Warnings = []string{about, plan}
	return nil
}

// nearMiss gives the name that typed may be a slip for, or "". The next of a numbered series is no slip.
func nearMiss(typed string, names []string) (best string) {
	const digits = "0123456789"
	least := min(3, len(typed))
	for _, name := range names {
		stem := strings.TrimRight(name, digits)
		if stem != name && stem != typed && stem == strings.TrimRight(typed, digits) {
			continue
		}
		if d := smetrics.WagnerFischer(strings.ToLower(typed), strings.ToLower(name), 1, 1, 1); d < min(least, len(name)) {
			best, least = name, d
		}
	}
	return best
}

// Unasked reports whether the start makes a member although no flag said so.
func (p Plan) Unasked() bool { return p.context != "" }

// Started is the result of START.
type Started struct {
	client.Status
	client.Outcome
	Action Action `json:"action"`
	// Inviter is the peer that admitted a new member.
	Inviter string `json:"inviter,omitempty"`
}

// Report says what a start has done, once its peer takes requests.
func (h Home) Report(ctx context.Context, p Plan, status client.Status) Started {
	s := Started{Status: status, Action: p.Action, Outcome: client.Outcome{Missing: []string{}, Notices: []string{}}}
	say := func(format string, args ...any) { s.Notices = append(s.Notices, fmt.Sprintf(format, args...)) }
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	started := client.New(filepath.Join(h.Dir, p.name))
	switch p.Action {
	case Founded:
		say("%s has founded a new ring, %s, and is its admin and only member", p.name, status.Ring.Short())
	case Joined:
		s.Inviter = inviterName(ctx, started, p.Entry.Join)
		say("%s is a new member of the ring %s, admitted by %s; it is %s", p.name, status.Ring.Short(), s.Inviter, describeRole(status))
	case Recovered:
		say("%s has taken over the member %s; it is %s", p.name, status.Member.Short(), describeRole(status))
		if status.Recovery != "" {
			say("%s", status.Recovery)
		}
		if schedules, err := started.Schedules(ctx); err != nil {
			say("cannot list the member's schedules: %v", err)
		} else if len(schedules) > 0 {
			say("%s paused; SCHEDULE list shows each one's ID, and \"testapp %s SCHEDULE resume ID\" starts it", plural.Of(len(schedules), "schedule is back, and is", "schedules are back, and are"), p.name)
		}
	case Resumed:
	}
	if p.Unasked() {
		say("%s", p.context)
	}
	return s
}

func describeRole(s client.Status) string {
	role, place, zone := "not an admin", "holds data for others", "has no zone"
	if s.Admin {
		role = "an admin"
	}
	if s.ClientOnly {
		place = "is client-only"
	}
	if s.Zone != "" {
		zone = "is in the zone " + s.Zone
	}
	return fmt.Sprintf("%s, %s, and %s", role, place, zone)
}

// inviterName takes the name of a peer or a ticket. If the ring cannot name a ticket's peer, its ID does.
func inviterName(ctx context.Context, newcomer *client.Client, join string) string {
	ticket, err := protocol.ParseTicket(join)
	if err != nil {
		return join
	}
	id := client.ID(ticket.Inviter)
	found, err := newcomer.Lookup(ctx, client.LookupRequest{Key: client.Path(id.String())})
	if err != nil || found.Peer.ID != id {
		return id.Short()
	}
	return cmp.Or(found.Peer.Name, id.Short())
}

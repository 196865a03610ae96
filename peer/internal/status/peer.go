package status

import (
	"fmt"
	"time"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
)

// The rules of this file are about the peer's own membership and disk.

const (
	// A disk is filling up when its room is under a tenth of what the peer could hold, or under both a twentieth of the
	// disk and lowRoom.
	lowRoom = 1 << 30
	// rotLasts is how long damage stays a problem, unless a later check finds none.
	rotLasts = 7 * 24 * time.Hour
)

func revoked(f Facts) []client.Finding {
	return when(f.Revoked, client.Finding{
		Members: []string{f.Peer.Name}, Paths: f.paths(func(Path) bool { return true }),
		Text:   "this member was revoked, so the ring no longer serves its backups",
		Advice: "stop this peer, join as a new member with a new ticket, and back up again", Command: f.command("STOP"),
	})
}

func beingRevoked(f Facts) (found []client.Finding) {
	for _, r := range f.Threats {
		found = append(found, client.Finding{
			ID: r.Target.Short(), Members: []string{r.Member}, Paths: f.paths(func(Path) bool { return true }), Text: r.Text,
			Advice: "RESTORE now what you want to keep", Command: f.command("SNAPSHOTS"),
		})
	}
	return found
}

func revocationWaiting(f Facts) (found []client.Finding) {
	for _, r := range f.Proposals {
		found = append(found, client.Finding{
			ID: r.Target.Short(), Members: []string{r.Member}, Text: r.Text,
			Advice: "start the peers that are off, or REVOKE those that are gone for good", Command: f.command("MEMBERS"),
		})
	}
	return found
}

func superseded(f Facts) []client.Finding {
	return when(f.Catalogue.Superseded, client.Finding{
		Members: []string{f.Peer.Name}, Text: "this member was recovered on another peer, which alone may change its backups now",
		Advice: "stop this peer, and use the recovered one", Command: f.command("STOP"),
	})
}

func noKit(f Facts) []client.Finding {
	return when(len(f.Paths) > 0 && !f.KitPrinted, client.Finding{
		Members: []string{f.Peer.Name}, Text: "no recovery kit has been printed, so these backups would be lost with this machine",
		Advice: "print it, and keep it elsewhere", Command: f.command("KIT"),
	})
}

func overCapacity(f Facts) []client.Finding {
	if f.Capacity == nil || f.Used <= *f.Capacity {
		return nil
	}
	return []client.Finding{{
		Members: []string{f.Peer.Name}, Text: fmt.Sprintf("more is held than the capacity allows: %s, with a capacity of %s", size(f.Used), size(*f.Capacity)),
		Advice: "it goes as soon as other peers can take it, so start or add one", Command: f.command("MEMBERS"),
	}}
}

// diskBound reports whether it is the disk, and not the capacity, that limits what the peer takes.
func (l Local) diskBound() bool {
	return !l.Peer.ClientOnly && (l.Capacity == nil || l.Room < *l.Capacity-l.Used)
}

func (f Facts) diskProblem(text string) client.Finding {
	return client.Finding{
		Members: []string{f.Peer.Name}, Text: text,
		Advice: "free space on that disk, or lend no more than is used now", Command: f.command("RECLAIM", fmt.Sprint(f.Used, "B")),
	}
}

func diskFull(f Facts) []client.Finding {
	return when(f.diskBound() && f.Room == 0, f.diskProblem("the disk is full up to its reserve, so this peer takes no more chunks"))
}

func diskFilling(f Facts) []client.Finding {
	low := f.Room < (f.Used+f.Room)/10 || f.Room < min(f.Disk/20, lowRoom)
	return when(f.diskBound() && f.Room > 0 && low, f.diskProblem(fmt.Sprintf("the disk is filling up: this peer holds %s, and has room for only %s more", size(f.Used), size(f.Room))))
}

func (r Rot) recent(now time.Time) bool { return r.Copies > 0 && now.Sub(r.Last) < rotLasts }

func rot(f Facts) []client.Finding {
	return when(f.OwnRot.recent(f.Now), client.Finding{
		Members: []string{f.Peer.Name}, Since: f.OwnRot.First,
		Text:   plural.Of(f.OwnRot.Copies, "copy that this peer held was", "copies that this peer held were") + " damaged, so its disk may be failing",
		Advice: "check the disk; a SCRUB that finds nothing ends this warning", Command: f.command("SCRUB"),
	})
}

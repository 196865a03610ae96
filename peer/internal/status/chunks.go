package status

import (
	"fmt"
	"slices"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/plural"
)

// The rules of this file are about the copies of chunks, and the members that hold them.

func dataLost(f Facts) []client.Finding {
	off := names(f.others("down"))
	p := client.Finding{Members: off, Paths: f.paths(Path.lost), Command: f.command("VERIFY")}
	p.Text = fmt.Sprintf("%s cannot be restored in full now: ", listPaths(p.Paths))
	if f.Chunks.Lost > 0 {
		p.Text += f.Chunks.share(f.Chunks.Lost) + " cannot be read from the peers that answer"
	} else {
		p.Text += "some snapshots need data that no peer that answers has"
	}
	p.Advice = "VERIFY names the files, and a new BACKUP stores those that you still have; the problem ends when you DELETE the snapshots that need the lost data"
	if len(off) > 0 {
		p.Advice, p.Command = "start "+listNames(off)+", which may have the data", startCommand(off[0])
	}
	return when(len(p.Paths) > 0, p)
}

func nothingToSpare(f Facts) []client.Finding {
	exposed := func(p Path) bool { return p.Spare == 0 && p.Counts.Degraded+p.Counts.Healthy > 0 && !p.lost() }
	p := client.Finding{Paths: f.paths(exposed)}
	if len(p.Paths) == 0 {
		return nil
	}
	p.Text = "the loss of one more holder could destroy the backup of " + listPaths(p.Paths)
	if slices.ContainsFunc(f.Paths, func(p Path) bool { return exposed(p) && p.degraded() }) {
		p.Members = names(f.others("down"))
		p.Advice, p.Command = f.repairAdvice()
	} else {
		p.Text += ", which has data in a single copy"
		p.Advice, p.Command = "back it up at a higher degree, with your usual flags; what only older snapshots have stays in one copy until you DELETE them", f.command("BACKUP", string(p.Paths[0]), "3")
	}
	return []client.Finding{p}
}

func belowDegree(f Facts) []client.Finding {
	p := client.Finding{Paths: f.paths(Path.degraded)}
	short, weak := f.paths(func(p Path) bool { return p.Counts.Degraded > 0 }), f.paths(func(p Path) bool { return p.Weak })
	if len(short) > 0 {
		p.Members = names(f.others("down"))
		p.Text = fmt.Sprintf("%s %s degree, in %s", f.Chunks.share(f.Chunks.Degraded), plural.Word(f.Chunks.Degraded, "is below its", "are below their"), listPaths(short))
		p.Advice, p.Command = f.repairAdvice()
	}
	if len(weak) > 0 {
		if len(short) > 0 {
			p.Text += ", and "
		} else {
			p.Advice, p.Command = "start any peer that is off, or else BACKUP again", f.command("MEMBERS")
		}
		p.Text += fmt.Sprintf("some of %s can be read only from chunks of a lower degree than it was backed up at", listPaths(weak))
	}
	return when(len(p.Paths) > 0, p)
}

// repairAdvice promises a repair only if the peers that have answered can take every missing copy.
func (f Facts) repairAdvice() (advice, command string) {
	var shortfalls []Shortfall
	for _, p := range f.Paths {
		shortfalls = append(shortfalls, p.Shortfalls...)
	}
	switch {
	case slices.ContainsFunc(shortfalls, f.blocked):
		return f.moreHolders(shortfalls)
	case len(shortfalls) == 0 || slices.ContainsFunc(shortfalls, func(s Shortfall) bool { return !f.repairable(s, "") }):
		return "it is not known yet whether a peer can take the missing copies", f.command("MEMBERS")
	}
	return "enough peers are up and have room, so the ring repairs this by itself", f.command("VERIFY")
}

// moreHolders says how the ring can get holders for chunks whose repair is blocked.
func (f Facts) moreHolders(shortfalls []Shortfall) (advice, command string) {
	if off := names(f.others("down")); len(off) > 0 {
		return "start " + listNames(off) + ", or add a peer", startCommand(off[0])
	}
	if full := f.full(shortfalls); len(full) > 0 {
		return "lend more space on " + listNames(full) + " with RECLAIM, or add a peer", f.command("INVITE")
	}
	return "add a peer, or have the owner back up at a lower degree and then DELETE the earlier snapshots", f.command("INVITE")
}

// full names the members that could take a missing copy if they had room.
func (f Facts) full(shortfalls []Shortfall) []string {
	full := slices.DeleteFunc(slices.Clone(f.Members), func(m Member) bool {
		return m.Status != "up" || !slices.ContainsFunc(shortfalls, func(s Shortfall) bool {
			return m.Room < s.Size && m.ID != s.Owner && !slices.Contains(s.Holders, m.ID)
		})
	})
	slices.SortFunc(full, byName)
	return names(full)
}

// noHolder describes chunks whose repair is blocked. what names their data.
func (f Facts) noHolder(what string, blocked []Shortfall) client.Finding {
	widest := slices.MaxFunc(blocked, func(a, b Shortfall) int { return a.Degree.Total() - b.Degree.Total() })
	off, full := names(f.others("down")), f.full(blocked)
	p := client.Finding{Members: slices.Concat(off, full)}
	p.Text = fmt.Sprintf("too few peers can take the missing copies of %s: degree %s needs %s", what, widest.Degree, plural.Of(widest.Degree.Total(), "holder", "holders"))
	if len(off) > 0 {
		p.Text += ", and " + areOff(off)
	}
	if len(full) > 0 {
		p.Text += ", and " + listNames(full) + plural.Word(len(full), " has no room", " have no room")
	}
	if len(p.Members) == 0 {
		p.Text += " besides the owner, which is more than the ring has"
	}
	p.Advice, p.Command = f.moreHolders(blocked)
	return p
}

func tooFewHolders(f Facts) []client.Finding {
	var blocked []Shortfall
	paths := f.paths(func(p Path) bool {
		before := len(blocked)
		for _, s := range p.Shortfalls {
			if f.blocked(s) {
				blocked = append(blocked, s)
			}
		}
		return len(blocked) > before
	})
	if len(paths) == 0 {
		return nil
	}
	p := f.noHolder(listPaths(paths), blocked)
	p.Paths = paths
	return []client.Finding{p}
}

// othersShort gives the shortfalls on this peer's arc for which keep is true, and names the other members that own them.
func (f Facts) othersShort(keep func(Shortfall) bool) (shortfalls []Shortfall, owners []string) {
	for _, s := range f.Arc {
		if owner, present := f.member(s.Owner); present && s.Owner != f.Peer.Member && keep(s) {
			shortfalls, owners = append(shortfalls, s), append(owners, owner.Name)
		}
	}
	slices.Sort(owners)
	return shortfalls, slices.Compact(owners)
}

// repairBlocked is tooFewHolders for other members' data, whose owners may be off and cannot tell.
func repairBlocked(f Facts) []client.Finding {
	blocked, owners := f.othersShort(func(s Shortfall) bool { return len(s.Holders) >= s.Degree.Data && f.blocked(s) })
	if len(blocked) == 0 {
		return nil
	}
	p := f.noHolder("the backups of "+listNames(owners), blocked)
	p.Members = append(slices.DeleteFunc(owners, func(name string) bool { return slices.Contains(p.Members, name) }), p.Members...)
	return []client.Finding{p}
}

func holderOff(f Facts) (found []client.Finding) {
	short := f.paths(func(p Path) bool { return p.lost() || p.degraded() })
	for _, m := range f.others("down") {
		p := client.Finding{
			ID: m.ID.Short(), Members: []string{m.Name}, Paths: short, Since: m.OffSince,
			Text:   fmt.Sprintf("%s is off, and has not answered for %s", m.Name, span(f.Now.Sub(m.OffSince))),
			Advice: "start it on its machine, or REVOKE it if it is gone for good", Command: startCommand(m.Name),
		}
		_, whose := f.othersShort(func(s Shortfall) bool { return slices.Contains(s.Away, m.ID) })
		if len(short) > 0 {
			whose = slices.Insert(whose, 0, fmt.Sprintf("%s (%s)", f.Peer.Name, listPaths(short)))
		}
		if len(whose) > 0 {
			p.Text += "; the backups of " + listNames(whose) + " lack copies meanwhile"
		} else if len(f.Paths) > 0 && !f.uncounted() {
			p.Text += "; the backups of " + f.Peer.Name + " are at their degree without it"
		}
		found = append(found, p)
	}
	return found
}

func ringUnreachable(f Facts) []client.Finding {
	off := names(f.others("down"))
	if len(off) == 0 || len(f.others("up"))+len(f.others("unknown")) > 0 {
		return nil
	}
	return []client.Finding{{
		Members: off, Text: "no other peer of the ring can be reached",
		Advice: "check this machine's network, and start " + listNames(off), Command: f.command("MEMBERS"),
	}}
}

func notCountedYet(f Facts) []client.Finding {
	p := client.Finding{
		Members: names(f.others("unknown")), Paths: f.paths(func(p Path) bool { return p.uncounted() || !f.Fresh }),
		Advice: "look again in a few seconds, or have VERIFY ask the holders", Command: f.command("VERIFY"),
	}
	silent := listNames(p.Members) + plural.Word(len(p.Members), " has", " have") + " not answered yet"
	if len(p.Paths) == 0 {
		p.Text, p.Advice, p.Command = silent, "look again in a few seconds", f.command("MEMBERS")
	} else if p.Text = "the copies of " + listPaths(p.Paths) + " are not counted yet"; len(p.Members) > 0 {
		p.Text += ", and " + silent
	}
	return when(len(p.Paths)+len(p.Members) > 0, p)
}

func rotOnHolder(f Facts) (found []client.Finding) {
	for _, m := range f.Members {
		r := f.Rot[m.ID]
		paths := f.paths(func(p Path) bool { return slices.Contains(r.Paths, p.Path) })
		if _, present := f.member(m.ID); !present || !r.recent(f.Now) || len(paths) == 0 {
			continue
		}
		found = append(found, client.Finding{
			ID: m.ID.Short(), Members: []string{m.Name}, Paths: paths, Since: r.First,
			Text:    fmt.Sprintf("VERIFY found %s of %s on %s", plural.Of(r.Copies, "damaged copy", "damaged copies"), listPaths(paths), m.Name),
			Advice:  fmt.Sprintf("run SCRUB on %s and check its disk, and then read the data again", m.Name),
			Command: f.command("VERIFY", "--read-data"),
		})
	}
	return found
}

package status

import (
	"slices"

	"github.com/ringvault/ringvault/client"
)

// maxListed bounds each list of a finding.
const maxListed = 100

// scope says what a kind of problem is about, and so how VERIFY reports it.
type scope int

const (
	// ofChunks is a shortfall of stored data. It makes VERIFY incomplete.
	ofChunks scope = iota
	// ofCatalogue is a doubt about the list of snapshots. VERIFY asks the witnesses itself, and reports their answers.
	ofCatalogue
	// ofBackups is anything else that bears on the member's own backups. VERIFY gives it as a notice.
	ofBackups
	// ofPeer is a problem of this peer as a holder or an admin. VERIFY leaves it out.
	ofPeer
)

// rule finds the problems of one kind.
type rule struct {
	kind client.Kind
	// level is the best verdict that such a problem leaves possible.
	level client.Level
	scope scope
	// find fills in Text, Advice, Command and the lists. If a kind can occur several times, it sets ID to what tells them
	// apart. It sets Since if the facts say when the problem began.
	find func(Facts) []client.Finding
}

// The kinds that other files must tell apart.
const (
	notCounted    client.Kind = "not_counted"
	holderOffKind client.Kind = "holder_off"
)

// rules has every kind of problem. Within a level, a cause comes before its effects.
var rules = []rule{
	{"revoked", client.LevelAtRisk, ofBackups, revoked},
	{"being_revoked", client.LevelAtRisk, ofBackups, beingRevoked},
	{"data_lost", client.LevelAtRisk, ofChunks, dataLost},
	{"nothing_to_spare", client.LevelAtRisk, ofBackups, nothingToSpare},
	{"too_few_holders", client.LevelDegraded, ofChunks, tooFewHolders},
	{"below_degree", client.LevelDegraded, ofChunks, belowDegree},
	{"disk_unmounted", client.LevelDegraded, ofBackups, diskUnmounted},
	{"snapshot_empty", client.LevelDegraded, ofBackups, snapshotEmpty},
	{"snapshot_skipped", client.LevelDegraded, ofBackups, snapshotSkipped},
	{"schedule_failed", client.LevelDegraded, ofBackups, scheduleFailed},
	{"schedule_overdue", client.LevelDegraded, ofBackups, scheduleOverdue},
	{"superseded", client.LevelUnknown, ofBackups, superseded},
	{"ring_unreachable", client.LevelUnknown, ofBackups, ringUnreachable},
	{"catalogue_unread", client.LevelUnknown, ofCatalogue, catalogueUnread},
	{"catalogue_gap", client.LevelUnknown, ofCatalogue, catalogueGap},
	{"catalogue_unheard", client.LevelUnknown, ofCatalogue, catalogueUnheard},
	{"catalogue_unconfirmed", client.LevelUnknown, ofCatalogue, catalogueUnconfirmed},
	{notCounted, client.LevelUnknown, ofBackups, notCountedYet},
	{holderOffKind, client.LevelAttention, ofBackups, holderOff},
	{"schedule_paused", client.LevelAttention, ofBackups, schedulePaused},
	{"rules_not_applied", client.LevelAttention, ofBackups, rulesNotApplied},
	{"wrong_clock", client.LevelAttention, ofBackups, wrongClock},
	{"catalogue_fork", client.LevelAttention, ofBackups, catalogueFork},
	{"no_kit", client.LevelAttention, ofBackups, noKit},
	{"rot_on_holder", client.LevelAttention, ofBackups, rotOnHolder},
	{"rot", client.LevelAttention, ofPeer, rot},
	{"disk_full", client.LevelAttention, ofPeer, diskFull},
	{"disk_filling", client.LevelAttention, ofPeer, diskFilling},
	{"over_capacity", client.LevelAttention, ofPeer, overCapacity},
	{"repair_blocked", client.LevelAttention, ofPeer, repairBlocked},
	{"space_not_freed", client.LevelAttention, ofPeer, spaceNotFreed},
	{"revocation_waiting", client.LevelAttention, ofPeer, revocationWaiting},
}

func ruleOf(kind client.Kind) rule {
	return rules[slices.IndexFunc(rules, func(r rule) bool { return r.kind == kind })]
}

// Kinds lists every kind of problem.
func Kinds() (kinds []client.Kind) {
	for _, r := range rules {
		kinds = append(kinds, r.kind)
	}
	return kinds
}

// SeverityOf gives the severity of one of Kinds.
func SeverityOf(kind client.Kind) client.Severity {
	switch {
	case kind == notCounted:
		return client.SeverityInfo
	case ruleOf(kind).level == client.LevelAtRisk:
		return client.SeverityCritical
	}
	return client.SeverityWarning
}

// problems applies the rules. It gives the worst problem first.
func problems(f Facts) []client.Finding {
	all := []client.Finding{}
	for _, r := range rules {
		// The ring answers a revoked member nothing, so all else that is known of it would mislead.
		if f.Revoked && r.kind != "revoked" {
			continue
		}
		for _, p := range r.find(f) {
			if p.Kind, p.Severity = r.kind, SeverityOf(r.kind); p.ID == "" {
				p.ID = string(r.kind)
			} else {
				p.ID = string(r.kind) + "/" + p.ID
			}
			if p.Since.IsZero() || p.Since.After(f.Now) {
				p.Since = f.Now
			}
			p.Members, p.Paths, p.Files = cut(p.Members), cut(p.Paths), cut(p.Files)
			p.Text, p.Advice, p.Command = escape(p.Text), escape(p.Advice), escape(p.Command)
			all = append(all, p)
		}
	}
	slices.SortStableFunc(all, func(a, b client.Finding) int { return rank(ruleOf(a.Kind).level) - rank(ruleOf(b.Kind).level) })
	return all
}

// cut copies the start of a list. It never gives nil, so that JSON has [].
func cut[T any](list []T) []T { return append([]T{}, list[:min(len(list), maxListed)]...) }

// when gives one finding if the condition holds.
func when(condition bool, p client.Finding) []client.Finding {
	if !condition {
		return nil
	}
	return []client.Finding{p}
}

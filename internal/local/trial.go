package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
	"github.com/ringvault/ringvault/internal/settings"
)

// folder is one member that lives in the home.
type folder struct {
	member
	name     string
	settings settings.Settings
}

// folders are the members of a home that have not left their rings.
type folders []folder

// folders reads the home. Along with an error come the folders that could be read.
func (h Home) folders() (all folders, err error) {
	names, err := home.Peers(h.Dir)
	for _, name := range names {
		f, dir := folder{name: name}, filepath.Join(h.Dir, name)
		var failure error
		if f.member, failure = inspect(dir); f.HasMember && !f.Left {
			f.settings, failure = settings.Load(dir)
			all = append(all, f)
		}
		err = errors.Join(err, failure)
	}
	return all, err
}

var trialName = regexp.MustCompile(`^peer[1-9][0-9]*$`)

// madeByUp recognises the name, role and settings that Up gives a new peer, and has given since the first release.
func (f folder) madeByUp() bool {
	s, founder := f.settings, len(f.Sponsors) == 0
	return trialName.MatchString(f.name) && f.Admin && s.RepairAfter == repairAfter && s.Listen == "" && !s.ClientOnly && (s.Web != "" || !founder)
}

// addresses lists the peer's own addresses and those that it knows of others. Some may be empty.
func (f folder) addresses() (all []string) {
	if !f.settings.ClientOnly {
		all = append(all, f.Address, cmp.Or(f.settings.Advertise, f.settings.Listen))
	}
	for _, holder := range f.Holders {
		all = append(all, holder.Address)
	}
	return all
}

// beyondLoopback takes a host, with or without a port.
func beyondLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	ip, _ := netip.ParseAddr(host)
	return address != "" && host != "localhost" && !ip.IsLoopback()
}

// whyReal says how the ring of f reaches beyond the home, or gives "" if it does not. A ring that Up has made may well
// know of peers that are not here, since trying ringvault out includes removing folders and recovering elsewhere.
func (all folders) whyReal(f folder) string {
	ring := slices.DeleteFunc(slices.Clone(all), func(other folder) bool { return other.Ring != f.Ring })
	for _, other := range ring {
		if i := slices.IndexFunc(other.addresses(), beyondLoopback); i >= 0 {
			return "which uses the address " + other.addresses()[i]
		}
	}
	if slices.ContainsFunc(ring, folder.madeByUp) {
		return ""
	}
	elsewhere := func(id client.ID) bool {
		return !slices.ContainsFunc(ring, func(other folder) bool { return other.Peer == id || other.Member == id })
	}
	// A peer that knows of no holder has lost its memory, or is alone. Its sponsors then tell which.
	if slices.ContainsFunc(f.Holders, func(p client.Peer) bool { return elsewhere(p.ID) }) || len(f.Holders) == 0 && slices.ContainsFunc(f.Sponsors, elsewhere) {
		return "which has members outside this home"
	}
	return ""
}

// checkTrial fails unless Up may add peers to the home: no ring in it reaches beyond it, and it is empty or has peers of
// the names that Up gives.
func (all folders) checkTrial(dir string) error {
	refuse := func(f folder, ring string) error {
		return &client.Error{
			Message: fmt.Sprintf("cannot start a trial ring in %s: its peer %s belongs to %s", dir, f.name, ring),
			Hint:    fmt.Sprintf("give the trial ring a directory of its own with --home DIR; to start %s alone, run: testapp %[1]s START --detach", f.name),
		}
	}
	for _, f := range all {
		if why := all.whyReal(f); why != "" {
			return refuse(f, "a real ring, "+why)
		}
	}
	if len(all) > 0 && !slices.ContainsFunc(all, func(f folder) bool { return trialName.MatchString(f.name) }) {
		return refuse(all[0], `a ring that "up" did not make`)
	}
	return nil
}

// trialFolders reads the home, and fails unless it is one for a trial ring.
func (h Home) trialFolders() (folders, error) {
	all, unreadable := h.folders()
	if err := all.checkTrial(h.Dir); err != nil || unreadable == nil {
		return all, err
	}
	return nil, &client.Error{
		Message: fmt.Sprintf("cannot tell whether %s holds a real ring: %v", h.Dir, unreadable),
		Hint:    "correct that, or give the trial ring a directory of its own with --home DIR",
	}
}

// RunningReal names the running peers whose rings reach beyond the home. The names are valid with an error too.
func (h Home) RunningReal(ctx context.Context) (names []string, err error) {
	all, err := h.folders()
	for _, f := range all {
		if all.whyReal(f) == "" {
			continue
		}
		if _, err := h.Status(ctx, f.name); !hasCode(err, client.NotRunning) {
			names = append(names, f.name)
		}
	}
	return names, err
}

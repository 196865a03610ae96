//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// measurement is what one piece of work cost.
type measurement struct {
	wall, cpu time.Duration
	// memory is the peak of anonymous memory: of all the owner's processes together, and of the largest holder.
	memory [2]int64
	// sent counts IP packets: all on loopback, or the owner's on a link.
	sent int64
	// stored is the growth of the store on disk.
	stored int64
}

// measure runs work on a disk that has no earlier writes pending.
func (g *processGroup) measure(work func() error) (measurement, error) {
	unix.Sync()
	before, err := g.totals()
	if err != nil {
		return measurement{}, err
	}
	done, peaks := make(chan struct{}), make(chan [2]int64)
	go func() { peaks <- g.watchMemory(done) }()
	start := time.Now()
	err = work()
	wall := time.Since(start)
	close(done)
	memory := <-peaks
	if err != nil {
		return measurement{}, err
	}
	after, err := g.totals()
	return measurement{wall: wall, cpu: after.cpu - before.cpu, memory: memory, sent: after.sent - before.sent, stored: after.stored - before.stored}, err
}

func (g *processGroup) pids() map[int]side {
	g.mu.Lock()
	defer g.mu.Unlock()
	return maps.Clone(g.alive)
}

// totals reads the group's cumulative counters. Only daemons may be running.
func (g *processGroup) totals() (r measurement, err error) {
	r.cpu = g.exitedCPU
	for pid := range g.pids() {
		// The CPU clock of a process counts nanoseconds, where /proc has hundredths of a second.
		var used unix.Timespec
		if err := unix.ClockGettime(int32(^pid<<3|2), &used); err != nil {
			return r, fmt.Errorf("cannot read the CPU time of process %d: %w", pid, err)
		}
		r.cpu += time.Duration(used.Nano())
	}
	if g.link != nil {
		r.sent = g.link.sent.Load()
	} else if r.sent, err = readNumber("/sys/class/net/lo/statistics/tx_bytes", ""); err != nil {
		return r, err
	}
	r.stored, err = diskUse(g.store, g.cache)
	return r, err
}

func (g *processGroup) watchMemory(done <-chan struct{}) (peak [2]int64) {
	for tick := time.Tick(50 * time.Millisecond); ; {
		var owners int64
		for pid, s := range g.pids() {
			kib, err := readNumber(fmt.Sprintf("/proc/%d/status", pid), "RssAnon:")
			switch {
			case err != nil: // it has just ended
			case s == owner:
				owners += kib << 10
			default:
				peak[holder] = max(peak[holder], kib<<10)
			}
		}
		peak[owner] = max(peak[owner], owners)
		select {
		case <-done:
			return peak
		case <-tick:
		}
	}
}

// readNumber reads the first word after label in a file.
func readNumber(path, label string) (int64, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(text), label)
	for word := range strings.FieldsSeq(rest) {
		return strconv.ParseInt(word, 10, 64)
	}
	return 0, fmt.Errorf("%s has no number after %q", path, label)
}

// diskUse counts the blocks of the regular files below dir. It leaves out the
// fixed 8 MiB that a holder sets aside in order to cope with a full disk.
func diskUse(dir, except string) (total int64, err error) {
	err = filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil // a daemon's temporary file
		}
		if path == except {
			return fs.SkipDir
		}
		if err == nil && info.Mode().IsRegular() && info.Name() != "ballast" {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	})
	return total, err
}

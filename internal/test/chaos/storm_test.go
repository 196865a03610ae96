//go:build chaos && linux

package chaos

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/ringvault/ringvault/internal/test/rig"
)

// storm is a few seconds in which owners work and things go wrong.
type storm struct {
	*world
	// commands are those of holders that are under way.
	commands sync.WaitGroup
	undo     []func()
	frozen   map[string]bool
	// harmed are the peers that have lost data. No other fault destroys any, so those know no limit.
	harmed  map[string]bool
	leaving string
}

var faults = []func(*storm){
	(*storm).kill, (*storm).kill, (*storm).killOwner, (*storm).bounce, (*storm).killAll, (*storm).freeze, (*storm).partition, (*storm).fillDisk,
	(*storm).reclaim, (*storm).reclaim, (*storm).squeeze, (*storm).leave,
	(*storm).rot, (*storm).truncate, (*storm).loseDatabase, (*storm).loseMachine,
}

// storm draws its faults, unless only is given.
func (w *world) storm(only func(*storm)) {
	w.count("storm")
	if w.dice.IntN(4) == 0 && len(w.members) < fewestPeers+2 {
		w.join(false)
	}
	s := &storm{world: w, frozen: map[string]bool{}, harmed: map[string]bool{}}
	over := make(chan struct{})
	var working sync.WaitGroup
	for _, o := range w.owners {
		working.Go(func() {
			for rest := time.Duration(0); ; rest = 400 * time.Millisecond {
				select {
				case <-over:
					return
				case <-time.After(rest):
					o.work()
				}
			}
		})
	}
	func() {
		// Also when the test is ending, or a frozen peer would keep it waiting.
		defer func() {
			close(over)
			for _, undo := range s.undo {
				undo()
			}
			working.Wait()
			s.commands.Wait()
		}()
		if only != nil {
			only(s)
		}
		for left := 2 + w.dice.IntN(4); left > 0 && only == nil; left-- {
			time.Sleep(time.Duration(w.dice.IntN(1200)) * time.Millisecond)
			faults[w.dice.IntN(len(faults))](s)
		}
		// Some storms end before anyone is taken for dead, and some after repairs have begun.
		time.Sleep(time.Duration(w.dice.IntN(10_000)) * time.Millisecond)
	}()
	s.settleLeaver()
	w.calm()
}

func (w *world) join(cramped bool) {
	w.named++
	name := fmt.Sprint("m", w.named)
	if dir := w.r.Dir(name); cramped {
		if err := errors.Join(os.Mkdir(dir, 0o700), syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=192m,mode=700")); err != nil {
			w.t.Fatal("a small disk needs root:", err)
		}
		w.cramped = append(w.cramped, name)
		w.r.AfterPeers(func() error { return syscall.Unmount(dir, syscall.MNT_DETACH) })
	}
	w.network.Start(name)
	w.members = append(w.members, name)
	w.count("join", name)
}

func (w *world) runs(name string) bool { return slices.Contains(w.r.Running(), name) }

func (w *world) restart(name string) {
	if !w.runs(name) {
		w.r.Start(name)
	}
}

func (w *world) dismiss(name string) {
	w.members = slices.DeleteFunc(slices.Clone(w.members), func(m string) bool { return m == name })
}

// among draws a peer that is not busy with a fault of its own, or else gives "".
func (s *storm) among(names []string) string {
	if name := names[s.dice.IntN(len(names))]; name != s.leaving && !s.frozen[name] && slices.Contains(s.members, name) {
		return name
	}
	return ""
}

func (s *storm) holders() []string { return s.members[len(s.owners):] }

func (s *storm) stop(event, name string) {
	if s.runs(name) {
		s.count(event, name)
		s.r.Kill(name)
	}
}

func (s *storm) kill()      { s.stop("kill", s.among(s.members)) }
func (s *storm) killOwner() { s.stop("kill", s.among(s.members[:len(s.owners)])) }

func (s *storm) bounce() {
	if name := s.among(s.members); name != "" {
		s.stop("kill and restart", name)
		s.restart(name)
	}
}

func (s *storm) killAll() {
	if s.leaving == "" {
		s.count("kill all")
		s.r.Kill(s.r.Running()...)
		clear(s.frozen)
	}
}

func (s *storm) freeze() {
	name := s.among(s.members)
	if !s.runs(name) {
		return
	}
	s.count("freeze", name)
	signal := func(signal syscall.Signal) {
		if err := syscall.Kill(s.r.Peer(name).PID, signal); err != nil {
			s.t.Error(err)
		}
	}
	signal(syscall.SIGSTOP)
	s.frozen[name] = true
	s.undo = append(s.undo, func() {
		if s.frozen[name] {
			signal(syscall.SIGCONT)
		}
	})
}

func (s *storm) partition() {
	side := slices.DeleteFunc(slices.Clone(s.members), func(string) bool { return s.dice.IntN(2) == 0 })
	s.count("partition", side)
	s.network.Cut(side...)
	s.undo = append(s.undo, func() { s.network.Cut() })
}

func (s *storm) fillDisk() {
	name := s.among(s.cramped)
	if name == "" {
		return
	}
	s.count("full disk", name)
	filler, err := os.CreateTemp(s.r.Dir(name), "filler")
	if err != nil {
		s.t.Fatal(err)
	}
	for block := make([]byte, 1<<20); err == nil; {
		_, err = filler.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		s.t.Error(err)
	}
	s.undo = append(s.undo, func() {
		if err := errors.Join(filler.Close(), os.Remove(filler.Name())); err != nil {
			s.t.Error(err)
		}
	})
}

// command runs beside the storm. Whatever becomes of it, it must lose nothing.
func (s *storm) command(name string, args ...string) {
	s.commands.Go(func() {
		result := s.r.Run(nil, append([]string{name}, args...)...)
		s.count(fmt.Sprint(args[0], " exit ", result.Code), name, args[1:])
	})
}

func (s *storm) reclaim() {
	if name := s.among(s.members); name != "" {
		s.command(name, "RECLAIM", fmt.Sprint(s.dice.IntN(3)*4, "MB"))
	}
}

// squeeze has all peers want all their space back at once.
func (s *storm) squeeze() {
	s.count("squeeze")
	for _, name := range s.members {
		s.command(name, "RECLAIM", "0")
	}
}

func (s *storm) leave() {
	if name := s.among(s.holders()); s.leaving == "" && s.runs(name) && !s.harmed[name] {
		s.leaving = name
		s.command(name, "LEAVE")
	}
}

// settleLeaver asks a peer again that could not leave in the storm.
func (s *storm) settleLeaver() {
	if s.leaving == "" {
		return
	}
	if result := s.r.Run(nil, s.leaving, "RECLAIM", "unlimited"); result.Code != 0 {
		s.r.Gone(s.leaving)
		s.r.Says(1, "has left", s.leaving, "START", "--detach")
		s.dismiss(s.leaving)
	}
}

// victim draws a peer that may lose data, or gives "".
func (s *storm) victim(names []string) string {
	name := s.among(names)
	if name == "" || !s.harmed[name] && len(s.harmed) == tolerated {
		return ""
	}
	s.harmed[name] = true
	return name
}

// damage opens one of a victim's chunk files.
func (s *storm) damage(event string, harm func(f *os.File, size int64) error) {
	name := s.victim(s.members)
	files, err := filepath.Glob(filepath.Join(s.r.Dir(name), "chunks", "*.db"))
	if name == "" || len(files) == 0 {
		return
	}
	s.count(event, name)
	s.rotten = append(s.rotten, name)
	var f *os.File
	if err == nil {
		f, err = os.OpenFile(files[s.dice.IntN(len(files))], os.O_WRONLY, 0)
	}
	if err == nil {
		var info os.FileInfo
		if info, err = f.Stat(); err == nil {
			err = harm(f, info.Size()+1)
		}
		err = errors.Join(err, f.Close())
	}
	// The peer may just have compacted the file away, or its disk be full.
	if err != nil && !errors.Is(err, os.ErrNotExist) && !errors.Is(err, syscall.ENOSPC) {
		s.t.Error(err)
	}
}

func (s *storm) rot() {
	s.damage("rot", func(f *os.File, size int64) (err error) {
		for i := 0; i < 8 && err == nil; i++ {
			_, err = f.WriteAt(rig.Random(s.dice.Uint64(), 1+s.dice.IntN(8192)), s.dice.Int64N(size))
		}
		return err
	})
}

func (s *storm) truncate() {
	s.damage("truncate", func(f *os.File, size int64) error { return f.Truncate(s.dice.Int64N(size)) })
}

// loseDatabase spares owners: theirs is all that knows the chunks of an unfinished backup.
func (s *storm) loseDatabase() {
	if name := s.victim(s.holders()); name != "" {
		s.stop("kill", name)
		s.count("state.db lost", name)
		if err := os.RemoveAll(filepath.Join(s.r.Dir(name), "state.db")); err != nil {
			s.t.Error(err)
		}
		s.rotten = append(s.rotten, name)
	}
}

func (s *storm) loseMachine() {
	if name := s.victim(s.holders()); name != "" {
		s.stop("kill", name)
		s.count("machine lost", name)
		s.dismiss(name)
		s.dead, s.rotten = append(s.dead, name), slices.DeleteFunc(s.rotten, func(m string) bool { return m == name })
	}
}

package filetree

import (
	"context"
	"os"
	"slices"
	"testing"
	"time"
)

// omissions implements Observer.
type omissions []Omission

func (all *omissions) Omitted(_ context.Context, o Omission) { *all = append(*all, o) }
func (*omissions) Mounted(string)                            {}

func TestObserverLearnsWhatIsLeftOutAndWhetherTheParentHasIt(t *testing.T) {
	f := newFixture(t)
	f.files("cache/old", "dir/file", "old.o", "removed")
	o := after(f.snapshot())
	f.files("cache/new", "new.o")
	f.write(f.src+"/cache/"+cacheTagName, cacheTagSignature)
	f.must(os.Remove(f.src + "/removed"))
	var got omissions
	o.Excludes, o.Observer = []string{"*.o", "dir"}, &got
	f.archive(o)
	want := omissions{{Path: "cache/new"}, {Path: "cache/old", InParent: true}, {Path: "dir", InParent: true}, {Path: "new.o"}, {Path: "old.o", InParent: true}}
	if !slices.Equal(got, want) {
		t.Errorf("it was told of %+v, want %+v", got, want)
	}
}

func TestOnlyADirectoryThatIsEmptyWithoutAChangeCountsAsUnmounted(t *testing.T) {
	f := newFixture(t)
	f.files("emptied/file", "emptied.txt")
	f.must(os.Mkdir(f.src+"/always", 0o700))
	o := after(f.snapshot())
	f.must(os.Remove(f.src + "/emptied/file"))
	changed := time.Now()
	unmounted := func(parentStarted time.Time) omissions {
		var got omissions
		o.ParentStarted, o.Observer = parentStarted, &got
		f.archive(o)
		return got
	}
	if got := unmounted(changed.Add(-time.Hour)); len(got) > 0 {
		t.Errorf("a directory that was emptied after the parent gives %+v", got)
	}
	if got := unmounted(changed.Add(time.Hour)); len(got) > 0 {
		t.Errorf("a parent from the future gives %+v", got)
	}
	time.Sleep(2 * fineTick)
	want := omissions{{Path: "always", Contents: true, Unmounted: true}, {Path: "emptied", Contents: true, Unmounted: true, InParent: true}}
	if got := unmounted(time.Now()); !slices.Equal(got, want) {
		t.Errorf("directories that are older than the parent give %+v", got)
	}
}

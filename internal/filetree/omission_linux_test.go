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

func TestObserverLearnsSinceWhenADirectoryIsEmpty(t *testing.T) {
	f := newFixture(t)
	f.files("emptied/file", "emptied.txt")
	f.must(os.Mkdir(f.src+"/always", 0o700))
	var got omissions
	o, before := after(f.snapshot()), time.Now()
	f.must(os.Remove(f.src + "/emptied/file"))
	o.Observer = &got
	f.archive(o)
	if len(got) != 2 || got[0].Path != "always" || got[0].InParent || got[1].Path != "emptied" || !got[1].InParent || !got[1].EmptySince.After(before) {
		t.Errorf("it was told of %+v", got)
	}
}

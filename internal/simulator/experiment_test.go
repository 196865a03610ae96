package simulator

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringvault/ringvault/chord"
)

func experiment(t *testing.T, o Options) Result {
	t.Helper()
	ring, err := Form(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	result, err := ring.Run(t.Context(), func(Lookup) {})
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("%+v", result)
	return result
}

func ids(numbers ...byte) []chord.ID {
	var list []chord.ID
	for _, number := range numbers {
		list = append(list, chord.ID{31: number})
	}
	return list
}

func TestFourNodesOnThreeBits(t *testing.T) {
	ring, err := Form(t.Context(), Options{Nodes: 4, Bits: 3, Successors: 1, IDs: ids(5, 2, 3, 1), Keys: ids(4), From: 4})
	if err != nil {
		t.Fatal(err)
	}
	id := ids(0, 1, 2, 3, 4, 5)
	want := []Finger{{id[2], id[2], 2}, {id[3], id[4], 3}, {id[5], id[1], 1}}
	if got := ring.Table(4).Fingers; !slices.Equal(got, want) {
		t.Errorf("fingers %v, want %v", got, want)
	}
	var route []int
	result, err := ring.Run(t.Context(), func(l Lookup) { route = l.Route })
	if err != nil || !slices.Equal(route, []int{4, 3, 1}) || result.MeanPath != 2 {
		t.Errorf("route %v, result %+v, error %v", route, result, err)
	}
}

func TestEveryKeyIsFound(t *testing.T) {
	for _, size := range [][2]int{{1, 1}, {2, 1}, {8, 3}, {10, 10}, {64, 6}, {100, 20}, {20, 65}, {20, 256}} {
		for _, successors := range []int{1, 7} {
			result := experiment(t, Options{Nodes: size[0], Bits: size[1], Successors: successors, Lookups: 300})
			if result.Lookups != 300 || result.Failed != 0 || result.MeanTimeouts != 0 {
				t.Errorf("%d nodes on %d bits: %+v", size[0], size[1], result)
			}
		}
	}
}

// The last column of the paper's Table II at an eighth of the size, where a
// path is 1.5 hops shorter.
func TestHalfOfTheNodesFail(t *testing.T) {
	result := experiment(t, Options{Nodes: 125, Bits: 32, Successors: 20, Lookups: 2000, Fail: 0.5, Seed: 1})
	if result.Failed != 0 || result.MeanPath > 5.09-1.5 || result.MeanTimeouts == 0 {
		t.Errorf("%+v", result)
	}
}

func TestJudgeSeesLookupsFail(t *testing.T) {
	if result := experiment(t, Options{Nodes: 100, Bits: 32, Successors: 1, Lookups: 500, Fail: 0.5}); result.Failed < 100 {
		t.Errorf("one successor cannot carry a ring that is half dead: %+v", result)
	}
}

// The paper's Table III at a tenth of the size, with the same churn for each node.
func TestChurn(t *testing.T) {
	result := experiment(t, Options{Nodes: 100, Bits: 32, Successors: 20, Lookups: 700, Churn: 0.04, Stabilize: 30 * time.Second})
	if result.Lookups != 700 || result.Failed > 1 || result.MeanTimeouts == 0 {
		t.Errorf("%+v", result)
	}
}

func TestFreezesAreRepeatable(t *testing.T) {
	o := Options{Nodes: 50, Bits: 20, Successors: 7, Requests: 20, Freeze: 0.05, FreezeFor: 2 * time.Second}
	result := experiment(t, o)
	if result.Lookups != 1000 || result.Failed != 0 || result.MeanTimeouts == 0 {
		t.Errorf("%+v", result)
	}
	if again := experiment(t, o); again != result {
		t.Errorf("the same seed gave %+v and then %+v", result, again)
	}
}

func TestCancelEndsTheRun(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Form(ctx, Options{Nodes: 1000, Bits: 32, Successors: 7}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestBadOptions(t *testing.T) {
	for want, spoil := range map[string]func(*Options){
		"number of nodes":      func(o *Options) { o.Nodes = 0 },
		"from 1 to 256 bits":   func(o *Options) { o.Bits = -1 },
		"has only 8 IDs":       func(o *Options) { o.Nodes = 9 },
		"--successors":         func(o *Options) { o.Successors = 0 },
		"--stabilize":          func(o *Options) { o.Stabilize = time.Millisecond },
		"--lookups":            func(o *Options) { o.Lookups = -1 },
		"--from must":          func(o *Options) { o.From = 3 },
		"--from or --keys":     func(o *Options) { o.From, o.Requests = 1, 1 },
		"--fail must":          func(o *Options) { o.Fail = math.NaN() },
		"--churn must":         func(o *Options) { o.Churn = math.Inf(1) },
		"not go with --churn":  func(o *Options) { o.Fail, o.Churn = 0.1, 0.1 },
		"needs --requests":     func(o *Options) { o.Freeze, o.FreezeFor = 0.1, time.Second },
		"--freeze-for":         func(o *Options) { o.Freeze, o.Requests = 0.1, 1 },
		"3 IDs for 2 nodes":    func(o *Options) { o.IDs = ids(1, 2, 3) },
		"gives 1 twice":        func(o *Options) { o.IDs = ids(1, 1) },
		"ID 8 does not fit":    func(o *Options) { o.IDs = ids(1, 8) },
		"key 200 does not fit": func(o *Options) { o.Keys = ids(200) },
	} {
		o := Options{Nodes: 2, Bits: 3, Successors: 1}
		spoil(&o)
		if err := o.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func FuzzParseIDs(f *testing.F) {
	for _, seed := range []string{"5,2,3,1", "", "1,,2", "-1", " 7", strings.Repeat("9", 80)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, list string) {
		parsed, err := ParseIDs(list)
		if err == nil && len(parsed) != strings.Count(list, ",")+1 {
			t.Fatalf("%q gave %d IDs", list, len(parsed))
		}
		for _, id := range parsed {
			if again, err := ParseIDs(Decimal(id)); err != nil || again[0] != id {
				t.Fatalf("%v came back as %v, error %v", id, again, err)
			}
		}
	})
}

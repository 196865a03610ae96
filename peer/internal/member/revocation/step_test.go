package revocation

import (
	"slices"
	"testing"
)

// firstView gives the founder's view of a new ring.
func firstView(ring ...role) View {
	u := newUniverse(scenario{ring: ring})
	return u.view(u.start.peers[0]).View
}

func TestAnswerLapsesWhenItsVoterLosesItsRecords(t *testing.T) {
	v := firstView(admin, admin, holder)
	p, err := v.Propose(id(1), 1)
	if err != nil {
		t.Fatal(err)
	}
	v.Proposals = append(v.Proposals, p)
	var tally Tally
	for _, want := range []Action{Write, Read, Finish} {
		step, next := v.Next(p, tally)
		if step.Action != want {
			t.Fatalf("the step is %+v, and should have the action %d", step, want)
		}
		tally = next.Answered(step, step.Ask...)
	}
	v.Members[2].Incarnation++
	if step, _ := v.Next(p, tally); step.Action != Write || !slices.Equal(step.Shortfall.Each, []Voter{v.Members[2].voter()}) {
		t.Errorf("after the loss, the step is %+v", step)
	}
}

func TestRevocationIsDurableOnHalfOfTheHolders(t *testing.T) {
	client := role{admin: true, client: true}
	for _, c := range []struct {
		ring  []role
		least int
	}{
		{[]role{admin}, 0},
		{[]role{admin, holder}, 1},
		{[]role{admin, holder, holder, holder}, 1},
		{[]role{admin, holder, holder, holder, holder}, 2},
		{[]role{client, holder, holder, holder}, 2},
	} {
		if v := firstView(c.ring...); !v.Durable(c.least) || c.least > 0 && v.Durable(c.least-1) {
			t.Errorf("the ring %v should need %d other holders", c.ring, c.least)
		}
	}
}

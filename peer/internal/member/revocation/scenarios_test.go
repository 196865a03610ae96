package revocation

// role is what kind of member a peer belongs to, and what may befall it.
type role struct {
	admin, client bool
	// old peers run the first release.
	old    bool
	faults fault
}

var (
	admin     = role{admin: true}
	holder    = role{}
	laptop    = role{client: true}
	oldAdmin  = role{admin: true, old: true}
	oldHolder = role{old: true}
)

func (r role) prone(f fault) role {
	r.faults = f
	return r
}

func (r role) String() string {
	switch {
	case r.client:
		return "a client"
	case r.admin:
		return "an admin"
	}
	return "a holder"
}

// scenario bounds a search. Restarts and the phases of a revocation are not rationed.
type scenario struct {
	name string
	// ring has the first members, and newcomers those that any admin may invite, in this order.
	ring, newcomers []role
	// A history has at most so many REVOKEs, LEAVEs and faults.
	revokes, leavers, faultCount int
	// plan, if set, has the only REVOKEs that may be run. "AB" lets A revoke B.
	plan []string
	// inTurn runs them in the order of the plan, each only when those before it have finished.
	inTurn bool
	// noGossip leaves the phases of revocations, and broadcasts, as the only ways for records to spread.
	noGossip bool
}

// quickScenarios are searched to their end by every run of the tests.
var quickScenarios = []scenario{
	{name: "two admins", ring: []role{admin, admin, oldHolder}, revokes: 2},
	{name: "a ring of two", ring: []role{admin, admin}, newcomers: []role{holder}, revokes: 2, plan: []string{"AB", "BA"}},
	{name: "a cycle of three", ring: []role{admin, admin, admin}, revokes: 3, plan: []string{"AB", "BC", "CA"}},
	{name: "an invitee", ring: []role{admin, admin, holder, holder, oldHolder}, newcomers: []role{laptop}, revokes: 1, plan: []string{"AB"}, noGossip: true},
	{name: "two camps in turn", ring: []role{admin, admin, holder, holder}, revokes: 4, plan: []string{"AC", "BD", "AB", "BA"}, inTurn: true, noGossip: true},
	{name: "a holder leaves", ring: []role{admin, admin, oldHolder}, revokes: 2, leavers: 1},
	{name: "a proposer is rolled back", ring: []role{admin, admin.prone(rollBack), holder}, revokes: 2, plan: []string{"AB", "BA"}, faultCount: 1},
	{name: "a proposer forgets", ring: []role{admin.prone(forgetting), admin.prone(forgetting), holder}, revokes: 2, plan: []string{"AB", "BA"}, faultCount: 1, noGossip: true},
}

// deepScenarios are searched with -deep.
var deepScenarios = []scenario{
	{name: "three admins", ring: []role{admin, admin, admin}, revokes: 3},
	{name: "four revocations", ring: []role{admin, admin, holder}, revokes: 4},
	{name: "four holders", ring: []role{admin, admin, holder, oldHolder}, revokes: 2},
	{name: "a cycle among four", ring: []role{admin, admin, admin, oldHolder}, revokes: 3, plan: []string{"AB", "BC", "CA"}, noGossip: true},
	{name: "two camps of four", ring: []role{admin, admin, holder, holder}, revokes: 4, plan: []string{"AB", "AD", "BA", "BC"}, noGossip: true},
	{name: "two admins of five", ring: []role{admin, admin, holder, holder, oldHolder}, revokes: 2, plan: []string{"AB", "BA"}},
	{name: "three admins of five", ring: []role{admin, admin, admin, holder, oldHolder}, revokes: 2, noGossip: true},
	{name: "a client as admin", ring: []role{admin, admin, holder, {admin: true, client: true}}, revokes: 3, plan: []string{"AB", "BD", "DA"}},
	{name: "an invitee among five", ring: []role{admin, admin, holder, holder, oldHolder}, newcomers: []role{laptop}, revokes: 1},
	{name: "a ring of two grows", ring: []role{admin, admin}, newcomers: []role{holder}, revokes: 2},
	{name: "invitees of the first release", ring: []role{admin, oldAdmin, oldHolder}, newcomers: []role{holder, laptop}, revokes: 1},
	{name: "a sponsor is revoked", ring: []role{admin, admin, holder}, newcomers: []role{admin}, revokes: 2, plan: []string{"AB", "DA", "BA"}},
	{name: "joining and leaving", ring: []role{admin, admin, holder}, newcomers: []role{holder}, revokes: 2, plan: []string{"AB", "BA"}, leavers: 1, noGossip: true},
	{name: "two holders leave", ring: []role{admin, admin, holder, holder}, revokes: 2, plan: []string{"AB", "BA"}, leavers: 2},
	{name: "proposers forget twice", ring: []role{admin.prone(forgetting), admin.prone(forgetting), holder}, revokes: 2, plan: []string{"AB", "BA"}, faultCount: 2},
	{
		name: "anyone of four forgets", ring: []role{admin.prone(forgetting), admin.prone(forgetting), holder.prone(forgetting), holder},
		revokes: 2, plan: []string{"AB", "BA"}, faultCount: 1, noGossip: true,
	},
	{name: "a voter of four runs twice", ring: []role{admin, admin, holder.prone(twice), holder}, revokes: 2, plan: []string{"AB", "BA"}, faultCount: 1, noGossip: true},
	{
		name: "a cycle and a rollback", ring: []role{admin, admin, admin.prone(rollBack), holder},
		revokes: 3, plan: []string{"AB", "BC", "CA"}, faultCount: 1, noGossip: true,
	},
	{name: "the founder runs twice", ring: []role{admin.prone(twice), admin, holder}, revokes: 2, faultCount: 1},
	{
		name: "an invitee and a loss", ring: []role{admin.prone(forgetting), admin.prone(forgetting), holder.prone(forgetting), holder},
		newcomers: []role{laptop}, revokes: 1, plan: []string{"AB"}, faultCount: 1,
	},
}

// largeScenarios have too many states for a search, and get random histories.
var largeScenarios = []scenario{
	{name: "five holders", ring: []role{admin, admin, admin, holder, oldHolder}, newcomers: []role{laptop}, revokes: 4},
	{name: "four holders and a newcomer", ring: []role{admin, admin, holder, holder}, newcomers: []role{admin}, revokes: 4, leavers: 1},
	{name: "three admins and a newcomer", ring: []role{admin, admin, admin}, newcomers: []role{admin}, revokes: 4},
}

// limits are the rings in which a promise can be broken, as docs/protocol.md says, each with the text of the finding.
var limits = []struct {
	scenario
	broken string
}{
	{
		scenario{name: "the one voter that two quorums share is rolled back", ring: []role{admin, admin, holder.prone(rollBack)}, revokes: 2, plan: []string{"AB", "BA"}, faultCount: 1, noGossip: true},
		"shut each other out",
	},
	{
		scenario{name: "the one voter that two quorums share loses its database", ring: []role{admin, admin, holder.prone(loseDatabase)}, revokes: 2, plan: []string{"AB", "BA"}, faultCount: 1, noGossip: true},
		"shut each other out",
	},
	{
		scenario{name: "a rolled-back admin revokes the one other holder that knows", ring: []role{admin.prone(rollBack), admin, holder}, revokes: 2, plan: []string{"AB", "AC"}, inTurn: true, faultCount: 1, noGossip: true},
		"never learns of it",
	},
	{
		scenario{name: "one clone withdraws what the other finishes", ring: []role{admin, admin.prone(clone), holder}, revokes: 2, plan: []string{"AB", "BA"}, faultCount: 1, noGossip: true},
		"shut each other out",
	},
	{
		scenario{name: "an admin admits a majority of its own", ring: []role{admin, admin, holder}, newcomers: []role{holder, holder}, revokes: 3, plan: []string{"AB", "BC", "BA"}, inTurn: true, noGossip: true},
		"shut each other out",
	},
	{
		scenario{name: "the last holder that knows leaves with the first release", ring: []role{admin, admin, oldHolder, holder, oldHolder}, revokes: 3, plan: []string{"AD", "AB", "BA"}, inTurn: true, leavers: 2, noGossip: true},
		"never learns of it",
	},
}

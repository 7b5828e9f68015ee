package e2e

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

// A replicatedDatabase is a guest whose client commits all the time, and whose replica is on the other host.
type replicatedDatabase struct {
	*site
	owner  *lab.Host
	ledger lab.Ledger
	// roundBegan and roundTook are of the last round that was seen to end.
	roundBegan time.Time
	roundTook  time.Duration
}

// TestPromotedDatabaseHasAllBeforeItsPoint kills the guest's host once for each seed. The guest is promoted on the
// other, and the dead one comes back to keep its replica. So each point but the first lies over a way home.
func TestPromotedDatabaseHasAllBeforeItsPoint(t *testing.T) {
	inFullSuiteOnly(t)
	d := startReplicatedDatabase(newSite(t, lab.Options{Shape: firingLink}))
	first, last := seedRange(t, 5)
	for seed := first; seed <= last; seed++ {
		began := time.Now()
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		moment := d.crashOwner(random)
		t.Logf("seed %d: %s dies %s", seed, d.owner.Name, moment)
		// A host that is silent costs the promotion 10 s, so most refuse its connection.
		isSilent := random.IntN(8) == 0
		d.Link.SetDown(isSilent)
		audit := d.promote()
		d.turnReplica()
		t.Logf("seed %d: %+v, silent: %t, in %.1f s", seed, audit, isSilent, time.Since(began).Seconds())
	}

	d.run(d.owner, "handoff", "move", "g", d.Other(d.owner).Name)
	d.must(d.ledger.Stop())
	_, err := d.ledger.Audit(d.Other(d.owner), "g", time.Now())
	d.must(err)
}

func startReplicatedDatabase(s *site) *replicatedDatabase {
	d := &replicatedDatabase{site: s, owner: s.A}
	s.must(lab.Copy(lab.Cache("sqlite.img"), s.A.Path(diskPath)))
	s.start(s.A, lab.SQLiteSpec("g", diskPath), false)
	_, err := d.ledger.Resume(s.A, "g", time.Now())
	s.must(err)
	s.addReplica("--keep", "2") // With so few, rounds also merge points.
	s.must(d.round())
	return d
}

func (d *replicatedDatabase) round() error {
	began := time.Now()
	if _, err := d.owner.Run("handoff", "replica", "sync", "g"); err != nil {
		return err
	}
	d.roundBegan = began
	d.roundTook = time.Since(began)
	return nil
}

// crashOwner leaves the link cut, and says which moment it has drawn.
func (d *replicatedDatabase) crashOwner(random *rand.Rand) (moment string) {
	crash := func() error {
		d.Link.SetDown(true)
		return d.owner.Crash("g")
	}
	time.Sleep(time.Duration(random.IntN(500)) * time.Millisecond)
	d.must(d.round())
	time.Sleep(time.Duration(random.IntN(500)) * time.Millisecond)
	if random.IntN(5) == 0 {
		d.must(crash())
		return "between rounds"
	}

	crashed := make(chan error, 1)
	if random.IntN(2) == 0 {
		delay := time.Duration(random.Float64() * float64(d.roundTook))
		moment = fmt.Sprintf("%d ms into a round, after one of %d ms", delay.Milliseconds(), d.roundTook.Milliseconds())
		time.AfterFunc(delay, func() { crashed <- crash() })
		_ = d.round() // It fails, unless it has beaten the crash.
		d.must(d.outcome(crashed))
		return moment
	}

	steps := []fault.Point{fault.BackupBegun, fault.Spooled, fault.Kept, fault.Synced, fault.Recorded, fault.Merged}
	step := steps[random.IntN(len(steps))]
	disarm := d.trap(step, func() error {
		crashed <- crash()
		return nil
	})
	defer disarm()
	const mostRounds = 3
	for rounds := 1; d.round() == nil && len(crashed) == 0 && rounds < mostRounds; rounds++ {
		d.t.Logf("a round has not come to the step %s, at transaction %d", step, d.ledger.AcknowledgedBefore(time.Now()))
	}
	d.must(d.outcome(crashed))
	return "at the step " + string(step)
}

// promote has the old host boot while the guest does.
func (d *replicatedDatabase) promote() lab.Audit {
	d.must(d.ledger.Stop())
	dead := d.owner
	d.owner = d.Other(dead)
	point := d.status(d.owner).Replicas[0].Newest
	if point.Before(d.roundBegan) {
		d.t.Fatalf("the newest point is of %s, yet a round that began at %s has ended", point, d.roundBegan)
	}
	d.replica(d.owner, "promote", "g", "--yes")
	d.Link.SetDown(false)
	d.must(dead.Boot())
	audit, err := d.ledger.Resume(d.owner, "g", point)
	d.must(err)
	return audit
}

// turnReplica waits until the old host has a point of the promoted guest, and discards what both have set aside.
func (d *replicatedDatabase) turnReplica() {
	d.eventually(d.round)
	d.expectNoStart(d.Other(d.owner), "fenced")
	d.eventually(d.hasNoOverlays)
	d.discardKept()
	for _, h := range d.Hosts() {
		if replicas := d.status(h).Replicas; len(replicas) != 1 {
			d.t.Fatalf("%s has the replicas %+v", h.Name, replicas)
		}
	}
}

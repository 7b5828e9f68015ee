package presend

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/control"
	"handoff/internal/durable"
)

type jobRecord struct{ control.Job }

func (jobRecord) FormatVersion() int { return 1 }

// addReplica stores the job of a guest's replica, as the daemon would.
func (p *pair) addReplica(uuid, peer string) {
	order := control.JobOrder{ID: uuid, Kind: control.ReplicaKind, UUID: uuid, Peer: peer, IsDetached: true}
	path := filepath.Join(p.Host.StateDir, "jobs", order.ID+".json")
	must(p.t, durable.Save(path, jobRecord{control.Job{JobOrder: order}}))
}

func TestGuestWithAReplicaAtThePeerWarmsOnlyItsMemory(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, 2*mib))
	copy(p.addMemory(mib), noise(2, mib))
	p.addReplica("another-guest", "b")
	p.addReplica(uuid, "c")
	expectAbout(t, "sent with a replica elsewhere", p.mustWarm().Sent, 3*mib)

	p.addReplica(uuid, "b")
	receipt := p.mustWarm()
	expectAbout(t, "read", receipt.Input, mib)
	expectAbout(t, "kept", p.cached(), mib)
	expectFailure(t, errors.New(receipt.Warning), "only memory", "replica on b")
}

func TestGuestThatIsTooLargeIsPointedToAReplica(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.setQuota(mib)
	p.addDisk(noise(1, 2*mib))
	_, err := p.tryWarm()
	expectFailure(t, err, "`handoff replica add g b`")

	p.addReplica(uuid, "c")
	if _, err := p.tryWarm(); err == nil || strings.Contains(err.Error(), "replica") {
		t.Errorf("with its one replica elsewhere, got %v", err)
	}
}

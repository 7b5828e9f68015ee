package preflight

import (
	"context"
	"strings"

	"handoff/internal/control"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/replica/round"
)

// A Choice is a way to move a guest, with its obstacles.
type Choice struct {
	control.Check
	Way control.Way
	// Flags are those that `virsh migrate` has for the way. A guest that is shut off has none.
	Flags     string
	IsStopped bool
	// Point is nil unless the way is by the replica. Replica is then the job that keeps that, or stands for one.
	Point   *local.Point
	Replica control.Job
	// BeginsWithRound means that the disks are to be sent to a new partial replica, so that the guest can move by that.
	BeginsWithRound bool

	hasPartial, hasManyHoles bool
}

// Choose is the answer of both `handoff check` and `handoff move`. It returns the first way that meets no
// obstacle, or else the last, with its obstacles.
func Choose(ctx context.Context, host *local.Host, peer, name string) (Choice, error) {
	uuid, err := uuidOf(ctx, name)
	if err != nil {
		return Choice{}, err
	}
	job := host.ReplicaOn(peer, uuid)
	if job == nil {
		return chooseWithoutReplica(ctx, host, peer, uuid)
	}
	byReplica, err := chooseReplica(ctx, host, peer, *job)
	if err != nil || byReplica.IsByReplica {
		return byReplica, err
	}
	choice, err := chooseWhole(ctx, host, peer, uuid)
	if len(choice.Obstacles) == 0 {
		choice.WhyNotByReplica = "a move must read all of the guest's disks, and its replica saves only bytes: " +
			strings.Join(byReplica.Obstacles, "; ")
		choice.Warnings = append(choice.Warnings, choice.WhyNotByReplica)
	}
	return choice, err
}

func uuidOf(ctx context.Context, name string) (uuid string, err error) {
	err = virt.WithConn(ctx, func(conn *virt.Conn) error {
		domain, err := conn.Find(name)
		uuid = domain.UUID()
		return err
	})
	return uuid, err
}

// chooseWithoutReplica goes on from what a failed move has delivered, if it can.
func chooseWithoutReplica(ctx context.Context, host *local.Host, peer, uuid string) (Choice, error) {
	whole, err := chooseWhole(ctx, host, peer, uuid)
	job := control.Job{JobOrder: control.JobOrder{UUID: uuid}}
	if whole.hasManyHoles && !whole.hasPartial {
		_, refusal := round.MovableDisks(ctx, job)
		whole.BeginsWithRound, whole.Replica = refusal == nil, job
	}
	if err != nil || !whole.hasPartial {
		return whole, err
	}
	byReplica, err := chooseReplica(ctx, host, peer, job)
	if err != nil || byReplica.IsByReplica {
		return byReplica, err
	}
	return whole, nil
}

func chooseReplica(ctx context.Context, host *local.Host, peer string, job control.Job) (Choice, error) {
	targets, refusal := round.MovableDisks(ctx, job)
	if refusal != nil {
		return Choice{Check: control.Check{Obstacles: []string{refusal.Error()}}}, context.Cause(ctx)
	}
	choice, err := firstUnobstructed(ctx, host, peer, job.UUID, func(_ virt.Domain, state virt.State) []Choice {
		way := Choice{Way: control.Way{Incremental: true, Persistent: true, WithRecords: true}, Flags: "--copy-storage-inc"}
		if state == virt.Off {
			way = whenStopped
		}
		way.Point, way.Replica = &local.Point{Targets: targets}, job
		return []Choice{way}
	})
	choice.IsByReplica = err == nil && len(choice.Obstacles) == 0
	choice.IsIncomplete = choice.IsByReplica && job.Receipt == nil && job.Turn == nil
	if choice.IsByReplica && job.Problem != "" {
		choice.Warnings = append(choice.Warnings, "its replica's last round has failed, as the move's may: "+job.Problem)
	}
	return choice, err
}

var whenStopped = Choice{Way: control.Way{Persistent: true, WithRecords: true}, IsStopped: true}

// chooseWhole has the ways that read all of the disks that are neither shared nor tracked.
func chooseWhole(ctx context.Context, host *local.Host, peer, uuid string) (Choice, error) {
	return firstUnobstructed(ctx, host, peer, uuid, func(_ virt.Domain, state virt.State) []Choice {
		if state == virt.Off {
			return []Choice{whenStopped}
		}
		return waysToMove(host.Tracker.Tracks(uuid))
	})
}

// waysToMove go from the one that reads least to the one that reads most.
func waysToMove(isTracked bool) []Choice {
	choices := []Choice{
		{Way: control.Way{Uncopied: true}, Flags: "--unsafe"},
		{Way: control.Way{Incremental: true}, Flags: "--copy-storage-inc"},
		{Flags: "--copy-storage-all"},
	}
	if isTracked {
		choices[0] = Choice{Way: control.Way{Tunnelled: true}, Flags: "--tunnelled --unsafe"}
	}
	for i := range choices {
		choices[i].Way.Persistent = true
		choices[i].Way.WithRecords = true
	}
	return choices
}

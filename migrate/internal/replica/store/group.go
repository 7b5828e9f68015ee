package store

import (
	"fmt"
	"slices"

	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
)

// A first copy has other members' replicas indexed if those hold at most so many times its own data.
const mostIndexed = 4

// lookupScope takes nil for a guest that is in no group.
func (r *Receiver) lookupScope(group *protocol.GroupOffer) (pipeline.LookupScope, error) {
	// No member may wait for this round's blocks, since they go to no cache.
	scope := pipeline.LookupScope{UUID: r.record.UUID, IsTrial: true}
	host := r.service.host
	if err := pipeline.FollowGroup(host, r.record.UUID, r.record.Name, group); err != nil {
		return scope, fmt.Errorf("note the guest's group: %w", err)
	}
	if group == nil {
		return scope, nil
	}
	scope.Neighbours, _ = host.Domains(r.ctx) // Without them, fewer blocks are found here.
	scope.Files = r.replicasOf(group.Name)
	return scope, nil
}

// replicasOf lists the files of a group's other replicas, for a round that has a first copy to make.
func (r *Receiver) replicasOf(group string) (paths []string) {
	var budget int64
	for _, disk := range r.disks {
		if r.record.newestWith(disk.Target) == nil {
			budget += mostIndexed * min(disk.DataBytes, disk.Size)
		}
	}
	memberships, _ := r.service.host.Groups().List() // One that cannot be read costs only bytes.
	for _, member := range memberships {
		if budget <= 0 || member.Group != group || member.UUID == r.record.UUID {
			continue
		}
		other, err := r.service.records.load(member.UUID)
		if err != nil {
			continue
		}
		files := other.files()
		if data := dataIn(files); data <= budget {
			budget -= data
			paths = slices.Concat(paths, files)
		}
	}
	return paths
}

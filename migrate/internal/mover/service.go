// Package mover is `handoff move`, as a job of the daemon for each guest.
//
//	client.go    the command's end, which starts jobs and waits for them
//	try.go       a job as one try of package jobs, and whether its failure may pass
//	pace.go      whether a link has room for several guests at once
//	job.go       the job: it takes the guest's lock, checks, journals, and calls libvirt as `virsh migrate` does
//	replica.go   the further steps of a move by the guest's replica
//	trim.go      those of --trim
//	outcome.go   what became of the guest
//	put_back.go  what a job has changed for a while is put back, by the job or after a crash
package mover

import (
	"context"
	"slices"
	"sync"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/migrate/internal/local"
)

// A Handoff is the source's side of one try at moving a job's guest.
type Handoff interface {
	// MoveStopped is for a guest that is shut off. One that runs is brought to it by libvirt.
	MoveStopped(control.MoveCall) error
	// Abort returns nil only if the guest is sure to stay.
	Abort(cause error) error
	SetLimit(bytesPerSecond int64)
	// UsePoint has the handoff take the disks from the guest's replica.
	UsePoint(local.Point)
	// Progress returns nil until the handoff has begun.
	Progress() *control.Transfer
	End(context.Context) local.Ending
}

// A Service runs a host's jobs.
type Service struct {
	host    *local.Host
	libvirt hypervisor
	// expect returns the handoff that a migration with this job's ID in its URI is to be.
	expect func(id string) Handoff

	// turning is held while a replica's job is started.
	turning sync.Mutex

	mu   sync.Mutex
	jobs []*job
	// problems are why the latest round of putting back has failed.
	problems []string
}

// NewService takes the function by which a job announces its migration to the source.
func NewService(host *local.Host, expect func(id string) Handoff) *Service {
	return &Service{host: host, libvirt: realLibvirt{host}, expect: expect}
}

// Run returns when the job has ended. Only an abort or the daemon's end cuts it short.
func (s *Service) Run(call control.MoveJob) control.Move {
	j := s.newJob(call)
	j.run()
	return j.result
}

func (s *Service) newJob(call control.MoveJob) *job {
	j := &job{MoveJob: call, service: s, host: s.host, handoff: s.expect(call.ID), result: newMove(call)}
	j.ctx, j.cancel = context.WithCancelCause(s.host.Lifetime)
	return j
}

func newMove(call control.MoveJob) control.Move {
	return control.Move{
		Domain: call.Domain, Peer: call.Peer, Outcome: control.Stayed, Reasons: []string{}, Warnings: []string{},
	}
}

// join refuses a second job for a guest at once, so that it does not wait for the guest's lock.
func (s *Service) join(j *job) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.ContainsFunc(s.jobs, func(other *job) bool { return other.guest.uuid == j.guest.uuid }) {
		return ownership.ErrLocked
	}
	s.jobs = append(s.jobs, j)
	return nil
}

func (s *Service) leave(j *job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs = slices.DeleteFunc(s.jobs, func(other *job) bool { return other == j })
}

// Abort ends the job that has this domain. Its error is nil only if the guest is sure to stay.
func (s *Service) Abort(key string, cause error) (isFound bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	isMeant := func(j *job) bool { return key == j.guest.uuid || key == j.guest.name }
	i := slices.IndexFunc(s.jobs, isMeant)
	if i < 0 {
		return false, nil
	}
	return true, s.jobs[i].abort(cause)
}

// Problems say what should have been put back, and is not yet.
func (s *Service) Problems() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.problems
}

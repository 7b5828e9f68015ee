package mover

import (
	"context"
	"slices"
	"time"

	"handoff/internal/trim"
)

// A trimmer is a trim.Guest.
type trimmer interface {
	Trim(context.Context, trim.Scope) (warnings []string, err error)
	GiveBack(context.Context) error
	AwaitMemory(context.Context) error
}

// trimDisks comes before anything is sent.
func (j *job) trimDisks() error {
	check := j.choice.Check
	check.Flags = j.choice.Flags
	if !trim.ForMove(check).Disks {
		return nil
	}
	return j.trim(trim.Scope{Disks: true})
}

// trimMemory comes as late as it can, since the guest uses its free pages again.
func (j *job) trimMemory() error { return j.trim(trim.Scope{Memory: true}) }

func (j *job) trim(scope trim.Scope) error {
	if !j.Trims {
		return nil
	}
	j.isTrimming.Store(true)
	defer j.isTrimming.Store(false)
	began := time.Now()
	warnings, err := j.service.libvirt.trimmer(j.guest.uuid).Trim(j.ctx, scope)
	j.trimTime += time.Since(began)
	for _, warning := range warnings {
		if !slices.Contains(j.result.Warnings, warning) {
			j.result.Warnings = append(j.result.Warnings, warning)
		}
	}
	if err != nil {
		j.host.Settled.Raise() // The daemon goes on with giving the memory back.
	}
	return err
}

package plan

import "handoff/internal/virt"

// Judge has been renamed.
//
//go:fix inline
type Judge = NeedsChecker

// JudgeUnplanned has been renamed.
//
//go:fix inline
func (p *Planner) JudgeUnplanned(guest Guest, stored *virt.Definition) (obstacles []error, warnings []string) {
	return p.CheckUnplanned(guest, stored)
}

package ownership

import (
	"cmp"
	"regexp"
	"slices"
	"time"
)

// mostAncestors bounds a record. A host that has missed more generations than that sees a conflict, which is safe.
const mostAncestors = 32

// A Generation is a guest's life on one host, from one move or promotion until the next. Only a guest that has had a
// replica has any.
type Generation struct {
	ID string `json:"id"`
	// Root is the ID of the first. Generations with different roots say nothing about each other.
	Root string `json:"root"`
	// Ancestors are the nearest first.
	Ancestors []string `json:"ancestors,omitempty"`
	// Began is later than that of any ancestor, whatever the hosts' clocks say. Promoted is the same for the latest
	// promotion in its line.
	Began    time.Time `json:"began"`
	Promoted time.Time `json:"promoted,omitzero"`
}

var generationForm = regexp.MustCompile(`^[0-9a-f]{16}$`)

// IsWellFormed is for one that a peer has sent.
func (g Generation) IsWellFormed() bool {
	isMalformed := func(id string) bool { return !generationForm.MatchString(id) }
	return len(g.Ancestors) <= mostAncestors && !slices.ContainsFunc(append([]string{g.ID, g.Root}, g.Ancestors...), isMalformed)
}

// Outranks orders all generations with one root, so that any hosts that speak agree on which copy may run. The latest
// promotion wins, and then the latest move. So each generation outranks its ancestors.
func (g Generation) Outranks(other Generation) bool {
	order := cmp.Or(g.Promoted.Compare(other.Promoted), g.Began.Compare(other.Began), cmp.Compare(g.ID, other.ID))
	return g.Root == other.Root && order > 0
}

// Includes reports whether an ID is its own or an ancestor's.
func (g Generation) Includes(id string) bool { return g.ID == id || slices.Contains(g.Ancestors, id) }

// childOf takes parents with one root. Without any, the child is a root itself.
func childOf(id string, now time.Time, parents ...Generation) Generation {
	child := Generation{ID: id, Root: id, Began: now.Round(0).UTC()}
	for _, parent := range parents {
		child.Root = parent.Root
		child.Ancestors = append(child.Ancestors, parent.ID)
		if !child.Began.After(parent.Began) {
			child.Began = parent.Began.Add(time.Nanosecond)
		}
		if parent.Promoted.After(child.Promoted) {
			child.Promoted = parent.Promoted
		}
	}
	for _, parent := range parents {
		for _, ancestor := range parent.Ancestors {
			if !child.Includes(ancestor) {
				child.Ancestors = append(child.Ancestors, ancestor)
			}
		}
	}
	child.Ancestors = child.Ancestors[:min(len(child.Ancestors), mostAncestors)]
	return child
}

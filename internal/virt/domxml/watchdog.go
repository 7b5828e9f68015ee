package domxml

import "handoff/internal/virt/internal/xmltree"

// WithoutDefaultWatchdog removes the iTCO watchdog that every q35 machine has, from any document with a domain in it.
// libvirt writes that element from 9.1 on, and earlier versions refuse it. libvirt itself removes it for a migration,
// but not from a snapshot's metadata.
func WithoutDefaultWatchdog(document string) (string, error) {
	elements, err := xmltree.Find(document)
	var removals []xmltree.Replacement
	for _, e := range elements {
		if e.IsAt("devices/watchdog[model=itco]") && e.Get("action") == "reset" {
			removals = append(removals, e.Whole.With(""))
		}
	}
	return xmltree.Replace(document, removals), err
}

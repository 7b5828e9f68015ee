package virt

// WithoutDefaultWatchdog takes any document with a domain in it. Every q35 machine has an iTCO watchdog, which libvirt
// states from 9.1 on, and refuses before that. It leaves that out of a migration, but not of a snapshot's record.
func WithoutDefaultWatchdog(document string) (string, error) {
	elements, err := findElements(document)
	var removals []replacement
	for _, e := range elements {
		if e.isAt("devices/watchdog[model=itco]") && e.get("action") == "reset" {
			removals = append(removals, replacement{span: e.whole})
		}
	}
	return replace(document, removals), err
}

package doctor

import "handoff/internal/config"

// warnings reports the settings that load, but name something which is not there or cannot work.
func (e *exam) warnings() {
	for _, warning := range e.settings.Warnings(config.Dir) {
		level := Advice
		if warning.IsSerious {
			level = Problem
		}
		e.note(level, "configuration", warning.Text,
			"mend that line and send the daemon SIGHUP, or make what it names")
	}
}

package main

import "log/syslog"

// warnInSyslog is for the hook and the servers that guests depend on, whose output nobody reads unless they fail.
func warnInSyslog(message string) {
	log, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_WARNING, "handoff")
	if err != nil {
		return // A host without a system log has nowhere to say it.
	}
	_ = log.Warning(message)
	_ = log.Close()
}

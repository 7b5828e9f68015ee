package bandwidth

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"
)

// A Schedule is a list of rules, such as "Mon-Fri 08:00-18:00 2 Mbit/s, 20 Mbit/s". The first rule that covers a
// time gives its rate. Without such a rule there is no limit.
type Schedule struct {
	// Rate is that of the last rule, if that names no days and no hours.
	Rate
	rules []rule
}

// A rule holds from start to end, which are times of day. An end that is not later than start is on the next day.
type rule struct {
	days       days
	start, end time.Duration
	rate       Rate
}

// days has a bit for each time.Weekday.
type days uint8

const (
	everyDay   days = 1<<daysInWeek - 1
	daysInWeek      = 7
	day             = 24 * time.Hour
)

func (d days) has(weekday time.Weekday) bool { return d&(1<<(weekday%daysInWeek)) != 0 }

// At returns the rate at a time on its own clock, in bytes a second. Zero is unlimited.
func (s Schedule) At(now time.Time) int64 {
	for _, r := range s.rules {
		if r.covers(now) {
			return r.rate.BytesPerSecond
		}
	}
	return s.BytesPerSecond
}

func (r rule) covers(now time.Time) bool {
	clock := time.Duration(now.Hour())*time.Hour + time.Duration(now.Minute())*time.Minute
	today := now.Weekday()
	if r.start < r.end {
		return r.days.has(today) && r.start <= clock && clock < r.end
	}
	yesterday := today + daysInWeek - 1
	return r.days.has(today) && r.start <= clock || r.days.has(yesterday) && clock < r.end
}

// Description implements configfile.Described.
func (Schedule) Description() string { return `a rate in quotes, such as "10 Mbit/s"` }

const example = `"Mon-Fri 08:00-18:00 2 Mbit/s, 20 Mbit/s"`

var (
	// A day's name may be cut short after three letters. Word processors turn hyphens into dashes.
	daysForm  = regexp.MustCompile(`^((?i:mon|tue|wed|thu|fri|sat|sun)\pL*)(?:\s*[-–]\s*(\pL+))?[\s,]*`)
	hoursForm = regexp.MustCompile(`^(\d\d?:\d\d)\s*[-–]\s*(\d\d?:\d\d)(?:\s+|$)`)
	// It would part two rules, and make the first one of "0,5 Mbit/s" unlimited.
	decimalComma = regexp.MustCompile(`\d,\d`)
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Schedule) UnmarshalText(text []byte) error {
	*s = Schedule{}
	rest := strings.TrimSpace(string(text))
	if decimalComma.MatchString(rest) {
		return fmt.Errorf(`%q is not a clear rate; write a decimal with a point, as "1.5 Mbit/s"`, text)
	}
	for {
		r, after, err := parseTimes(rest)
		if err != nil {
			return fmt.Errorf("%q is not a schedule, since %w; write one like %s", text, err, example)
		}
		if after == rest {
			return s.setLastRate(rest)
		}
		rate, next, _ := strings.Cut(strings.ReplaceAll(after, ";", ","), ",")
		if err := r.rate.UnmarshalText([]byte(rate)); err != nil {
			return fmt.Errorf("%w. Rules are written like %s", err, example)
		}
		s.rules = append(s.rules, r)
		if rest = strings.TrimSpace(next); rest == "" {
			return nil
		}
	}
}

func (s *Schedule) setLastRate(text string) error {
	err := s.Rate.UnmarshalText([]byte(text))
	if err != nil && (strings.ContainsAny(text, ":-;") || strings.Contains(text, ", ")) {
		return fmt.Errorf("%q is not a clear rate. Days and hours come before their rate, and a rate without them "+
			"comes last, as in %s", text, example)
	}
	return err
}

// parseTimes reads the days and hours at the start of a rule. Either may be missing.
func parseTimes(text string) (r rule, rest string, err error) {
	for parts := daysForm.FindStringSubmatch(text); parts != nil; parts = daysForm.FindStringSubmatch(text) {
		named, err := parseDays(parts[1], parts[2])
		if err != nil {
			return r, "", err
		}
		r.days |= named
		text = text[len(parts[0]):]
	}
	if r.days == 0 {
		r.days = everyDay
	}
	r.end = day
	parts := hoursForm.FindStringSubmatch(text)
	if parts == nil {
		return r, text, nil
	}
	start, startErr := parseClock(parts[1])
	end, endErr := parseClock(parts[2])
	if err := errors.Join(startErr, endErr); err != nil {
		return r, "", errors.New("a time of day is from 00:00 to 24:00")
	}
	if start == end || start == day {
		return r, "", fmt.Errorf("%s-%s covers no time", parts[1], parts[2])
	}
	r.start, r.end = start, end
	return r, text[len(parts[0]):], nil
}

// parseDays takes a range, which may run over the end of the week. last is "" for one day.
func parseDays(first, last string) (days, error) {
	weekday, err := parseWeekday(first)
	if err != nil || last == "" {
		return 1 << weekday, err
	}
	end, err := parseWeekday(last)
	named := days(1 << end)
	for ; weekday != end; weekday = (weekday + 1) % daysInWeek {
		named |= 1 << weekday
	}
	return named, err
}

func parseWeekday(name string) (time.Weekday, error) {
	for weekday := range time.Weekday(daysInWeek) {
		if len(name) >= 3 && strings.HasPrefix(strings.ToLower(weekday.String()), strings.ToLower(name)) {
			return weekday, nil
		}
	}
	return 0, fmt.Errorf("%q is not a day of the week", name)
}

func parseClock(text string) (time.Duration, error) {
	if text == "24:00" {
		return day, nil
	}
	clock, err := time.Parse("15:04", text)
	return time.Duration(clock.Hour())*time.Hour + time.Duration(clock.Minute())*time.Minute, err
}

# R's lm, step and glm on the bundled tows: Rscript peer.R data/simulated/tows.csv
tows <- read.csv(commandArgs(TRUE)[1], comment.char = "#")
tows <- transform(tows, year = factor(substr(date, 1, 4)), month = substr(date, 6, 7),
                  hour = cut(hour, c(-Inf, 6, 12, 18, Inf), right = FALSE),
                  rate = log(ifelse(catch == 0, 1, catch) / hours))
say <- function(name, values) cat(name, values, "\n", sep = ";")
options(digits = 12)
fit <- step(lm(rate ~ year, tows), ~ year + vessel + month + area + hour + poly(depth, 3) + poly(speed, 1),
            direction = "forward", trace = 0)
say("terms", attr(terms(fit), "term.labels"))
say("aic", fit$anova$AIC)
say("r2", summary(fit)$r.squared)
picked <- coef(summary(fit))[c("year2002", "year2008", "year2015", "vesselV8", "poly(depth, 3)2"), ]
say("estimate", picked[, 1])
say("se", picked[, 2])
presence <- coef(summary(glm(catch > 0 ~ year + vessel, binomial, tows)))[c("year2008", "vesselV8"), ]
say("presence", presence[, 1:2])

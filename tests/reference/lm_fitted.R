# Writes lm-data.csv and lm-fitted.csv. Run it in this folder: Rscript lm_fitted.R
library(splines)
set.seed(1)
n <- 60
d <- data.frame(
  T = rep(0:1, n / 2), X = round(rnorm(n), 2), a = sample(1:40, n, TRUE),
  k = sample(rep(1:3, n / 3)), g = sample(rep(c("p", "q", "r"), n / 3)),
  old = sample(rep(c(TRUE, FALSE), n / 2)), wed = runif(n) < 0.4
)
d$M <- round(d$T + d$X / 2 + rnorm(n), 2)
d$Y <- round(d$T + d$M + d$X^2 + d$k * d$old + rnorm(n), 2)
write.csv(d, "lm-data.csv", row.names = FALSE, quote = FALSE)

lines <- function(text) strsplit(trimws(text), "\n")[[1]]
whole <- lines("
T*M
T*M*X
T/M
T + M + T:M:X
(T + M + X)^2
(T + M + X + a)^3
(T + M + g)^2 - T:g
T*M - 1
0 + g + T + M
0 + old + T + M
0 + old + g + T + M
-1 + T + M + (X > 0)
T + old/M
T + M:old
T + M*old
T + M:I(X > 0)
T + M:(X > 0)
T*(M > 0)
T + (M > 0):X
T + M:I(old)
T + M:I(!old)
T + M:I(old & wed)
T + M:as.numeric(old)
T + M:I((X > 0) * (a > 9))
T + M:I(old + wed)
T + M:old:wed
T + M %in% g
T + g + M %in% g
T + M %in% old
T + (M + X) %in% g
T + M %in% (old + wed)
T * M %in% g
T + g/(M + X)
M + old:T
M + g:T
T*ns(M, 3)
T + bs(M, df = 5)
T*poly(M, 2)
T + M:ns(X, 2)
T + cut(M, 3)
T + cut(M, c(-Inf, 0, 1, Inf))
T + pmax(M, X, 0)
T + I(M > quantile(M, 0.75))
T + pmin(M, quantile(M, 0.9))
T*scale(M)
T*I(M - mean(M, na.rm = TRUE))
factor(T)*M
relevel(factor(T), '1')*M
interaction(T, g) + M
T:cut(X, 3) + M
T:rank(X) + T + M
.
. - g - k
T*M + . - a
")
added <- lines("
old
old*wed
old:wed
g:old
g*old
factor(k)
as.factor(k)*g
factor(k):X
factor(k, levels = c(3, 1, 2))
factor(k, 3:1)
factor(k, levels = 1:4)
factor(k, labels = c('one', 'two', 'three'))
factor(k, labels = c('low', 'low', 'high'))
factor(a %% 3)
factor(X > 0)
relevel(factor(g), 'q')
relevel(factor(k), ref = '2')
relevel(factor(g), ref = 3):X
ordered(k)
ordered(g, levels = c('r', 'p', 'q'))
as.ordered(g):X
C(factor(g), contr.sum)
C(factor(k), contr.helmert)*X
interaction(g, old)
interaction(g, k, drop = TRUE)
cut(X, 3)
cut(a, 4)
cut(k, 2)
cut(k, 2, right = FALSE)
cut(a, c(0, 10, 20, 40))
cut(a, breaks = c(0, 10, 20, 41), right = FALSE)
cut(a, seq(0, 40, by = 10))
cut(a, seq(from = 0, to = 40, length.out = 3))
cut(X, quantile(X), include.lowest = TRUE)
cut(a, quantile(a, 0:3 / 3), include.lowest = TRUE, right = FALSE)
cut(a, 3, labels = FALSE)
cut(X, c(-Inf, 0, Inf), labels = c('low', 'high'))
as.numeric(cut(X, 4))
as.numeric(X > 0)
as.numeric(factor(g))
as.numeric(factor(g, levels = c('q', 'z', 'r', 'p')))
as.numeric(as.character(factor(a)))
as.integer(3 * X)
ns(X, 3)
ns(X, df = 1)
ns(a, knots = c(10, 25))
ns(X, df = 4, Boundary.knots = c(-1, 1))
ns(X, 3, intercept = TRUE)
ns(X, 2):g
bs(X, 5)
bs(X, knots = c(1, 0))
bs(X, knots = 0, degree = 1)
bs(a, df = 4, degree = 2)
bs(X, df = 5, Boundary.knots = c(-3, 3))
bs(X, knots = quantile(X, c(0.3, 0.6)))
poly(X, 3)
poly(a, degree = 2, raw = TRUE)
poly(X, 2):old
I(X^2)
I(-X^2 + X)
I(2^-X)
I(1 / a)
I(a %% 7)
I(2 * a %% 7)
I((2 * a) %% 7)
I(a %% 7 * k)
I(-a %% 7)
I(a %% -7)
I(a^2 %% 7 %% 3)
I(X + a %/% 7)
I(k * a %/% 7)
I(g %in% c('p', 'r'))
I(!g %in% 'p')
I(k %in% 2:3)
I(k %in% c('1', '3'))
I(a %in% c(1:10, 30))
I(X * k %in% c(1, 3))
I(round(X) %in% -1:0)
I(g == 'p' | a > 30)
I(X > 0 & a <= 20 | wed)
I((X > 0) + (a > 9) + old)
xor(old, wed)
(X > 0)
(g != 'p')*X
(X > 0 & k == 2)
((X > 1) | (k == 2))
ifelse(X > 0, X, 0)
ifelse(k == 1, 'one', ifelse(old, 'old', 'young'))
pmax(X, 0)
pmax(X, k - 2, a / 20)
pmin(X, k, a / 20, 1, na.rm = TRUE)
log(a)
log(a + 1, base = 2) + log10(k)
log1p(a) + sqrt(a)
exp(X) + exp(X > 0)
abs(X) + sign(X)
floor(X)
ceiling(a / 7)
trunc(2 * X)
round(X) + round(a / 7, 1)
sin(2 * pi * a / 12) + cos(2 * pi * a / 12)
plogis(X) + qnorm(a / 41)
asinh(X) + tanh(X)
scale(X):g
scale(a, scale = FALSE):old
I((X - median(X))^2)
I(a > mean(a) + sd(a))
I(abs(X) > IQR(X) / var(X))
log(X - min(X, na.rm = TRUE) + 1)
I((a / max(a))^k)
I(X > mean(X[T == 0]))
I(X > mean(ifelse(old, X, NA), na.rm = TRUE))
rank(a)
cumsum(X)
offset(X)
offset(log(a)) + old
")
sides <- c(whole, paste("T + M +", added))
fits <- sapply(sides, function(side) fitted(lm(as.formula(paste("Y ~", side)), d)))
write.table(round(t(fits), 6), "lm-fitted.csv", sep = ",", col.names = FALSE)

// Fit Armadillo's mixture to rows in a file of float64, and print the seconds and a held-out score.
// Usage: armadillo full|diag TRAIN TEST FEATURES COMPONENTS ITERATIONS SEED
#include <armadillo>
#include <iostream>
#include <string>

static arma::mat columns(const char *path, int features) {
    arma::mat values;
    values.load(path, arma::raw_binary);
    return arma::reshape(values, features, values.n_elem / features);
}

template <typename Model> static int measure(char **argv) {
    const int features = std::stoi(argv[4]), iterations = std::stoi(argv[6]);
    const arma::mat train = columns(argv[2], features), test = columns(argv[3], features);
    arma::arma_rng::set_seed(std::stoi(argv[7]));
    arma::wall_clock clock;
    Model model;
    clock.tic();
    if (!model.learn(train, std::stoi(argv[5]), arma::maha_dist, arma::random_subset, 10,
                     iterations, 1e-6, false))
        return 1;
    std::cout << clock.toc() << ' ' << model.avg_log_p(test) << '\n';
    return 0;
}

int main(int, char **argv) {
    return std::string(argv[1]) == "full" ? measure<arma::gmm_full>(argv)
                                          : measure<arma::gmm_diag>(argv);
}
